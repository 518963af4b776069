"""Makes one model again of its copies."""

from dataclasses import replace

from npu_sim.models.model import Ensemble, Model

Originals = dict[tuple[str, int], Model]
"""The one object that stands for each name and version."""


def without_copies(model: Model, originals: Originals) -> Model:
    """A model that, like each of its steps, is the one in `originals`. Those that are new are added there.

    The engine gives each object its own queue and instances, and a model that is sent to another process, both
    by itself and inside an ensemble, arrives as two. Under the policy `triton`, give `model.under_triton()`.
    """
    key = (model.name, model.version)
    if key not in originals:
        used = [without_copies(step.model, originals) for step in model.steps]
        if any(one is not step.model for one, step in zip(used, model.steps, strict=True)):
            steps = (replace(step, model=one) for one, step in zip(used, model.steps, strict=True))
            model = replace(model, timing=Ensemble(tuple(steps)))
        originals[key] = model
    return originals[key]
