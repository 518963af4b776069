"""A step's tensors, as far as the ensembles that use it show them. A checkout with no weights has no other source."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from npu_sim.importers.triton.backends import BATCH_BY_DEFAULT, backend_name
from npu_sim.importers.triton.schema import Config
from npu_sim.importers.triton.tensors import declared_spec
from npu_sim.models.model import DEFAULT_MAX_BATCH_SIZE, TensorSpec


class TensorHints(NamedTuple):
    """`guessed` names the tensors whose type and shape no configuration gives."""

    ensemble: str
    inputs: tuple[TensorSpec, ...]
    outputs: tuple[TensorSpec, ...]
    max_batch_size: int
    guessed: list[str]
    adds_batch_axis: bool  # whether its declared dims leave out an axis that it is fed


def tensor_hints(name: str, configs: Mapping[str, Config]) -> TensorHints | None:
    """What the ensembles among `configs` feed model `name` and take from it; None if none uses it."""
    uses = [
        (ensemble, config, step)
        for ensemble, config in configs.items()
        for step in config.ensemble_scheduling.step
        if step.model_name == name
    ]
    if not uses:
        return None
    max_batch_size = configs[name].max_batch_size if name in configs else 0
    max_batch_size = max_batch_size or max(config.max_batch_size for _, config, _ in uses)
    adds_batch_axis = name in configs and _adds_batch_axis(name, *uses[0][1:], configs)
    if adds_batch_axis:
        max_batch_size = DEFAULT_MAX_BATCH_SIZE
    found: dict[str, dict[str, TensorSpec | None]] = {"input_map": {}, "output_map": {}}
    for _, config, step in uses:
        known = _ensemble_tensors(config, configs, batches=max_batch_size > 0)
        for side, specs in found.items():
            for own, tensor in sorted(getattr(step, side).items()):
                specs[own] = specs.get(own) or known.get(tensor)
    always_fed = set.intersection(*(set(step.input_map) for _, _, step in uses))
    inputs = tuple(_named(own, spec, own not in always_fed) for own, spec in found["input_map"].items())
    outputs = tuple(_named(own, spec, False) for own, spec in found["output_map"].items())
    guessed = [own for specs in found.values() for own, spec in specs.items() if spec is None]
    return TensorHints(uses[0][0], inputs, outputs, max_batch_size, guessed, adds_batch_axis)


def _adds_batch_axis(name: str, ensemble: Config, step: Config, configs: Mapping[str, Config]) -> bool:
    """Triton turns batching on where a graph has one axis more than the dims given. The feed shows that axis too."""
    config = configs[name]
    if config.max_batch_size or backend_name(config) not in BATCH_BY_DEFAULT:
        return False
    others = {other: each for other, each in configs.items() if other != name}
    known = _ensemble_tensors(ensemble, others, batches=False)
    fed = [(tensor, known.get(step.input_map.get(tensor.name, ""))) for tensor in config.input if tensor.dims]
    extra_axes = {
        len(spec.dims) + (1 if ensemble.max_batch_size else 0) - len(tensor.dims)
        for tensor, spec in fed
        if spec
    }
    return extra_axes == {1}


def _named(name: str, like: TensorSpec | None, optional: bool) -> TensorSpec:
    if like is None:
        return TensorSpec(name, "FP32", (-1,), optional, is_guessed=True)
    return TensorSpec(name, like.datatype, like.dims, optional)


def _ensemble_tensors(
    ensemble: Config, configs: Mapping[str, Config], *, batches: bool
) -> dict[str, TensorSpec]:
    """Each of an ensemble's tensors that it, or a step, declares; with the dims that a model which `batches` has."""
    known: dict[str, TensorSpec] = {}

    def note(config: Config, tensors: Iterable[Config], names: Mapping[str, str]) -> None:
        for tensor in tensors:
            spec = declared_spec(tensor)
            if spec is None or tensor.name not in names:
                continue
            dims = spec.dims
            if batches and not config.max_batch_size and len(dims) > 1:
                dims = dims[1:]
            known.setdefault(names[tensor.name], TensorSpec(spec.name, spec.datatype, dims))

    own = [*ensemble.input, *ensemble.output]
    note(ensemble, own, {tensor.name: tensor.name for tensor in own})
    for step in ensemble.ensemble_scheduling.step:
        if step.model_name in configs:
            config = configs[step.model_name]
            note(config, config.input, step.input_map)
            note(config, config.output, step.output_map)
    return known
