"""What the user wants in each of a model's outputs, followed through an ensemble's steps."""

from collections.abc import Mapping
from weakref import WeakKeyDictionary

from npu_sim.parts import Model, OutputValues, TensorSpec

from .patterns import Pattern, made_up, pattern_of

_by_model: WeakKeyDictionary[Model, Mapping[str, Pattern | str]] = WeakKeyDictionary()


def wanted_values(model: Model) -> Mapping[str, Pattern | str]:
    """For each output that is not simply made up: its values, or the name of the input that it echoes."""
    wanted = _by_model.get(model)
    if wanted is None:
        wanted = _by_model[model] = _find(model)
    return wanted


def echoed_inputs(model: Model) -> frozenset[str]:
    """The names of the inputs whose contents a reply may need."""
    return frozenset(source for source in wanted_values(model).values() if isinstance(source, str))


def _find(model: Model) -> dict[str, Pattern | str]:
    """An ensemble's output has its own values, or else those of the step that writes it."""
    tensors = _ensemble_tensors(model) if model.steps else {}
    input_types = {spec.name: spec.datatype for spec in model.inputs}
    wanted: dict[str, Pattern | str] = {}
    for spec in model.outputs:
        source = tensors.get(spec.name) if spec.values is None else _own(spec, spec.values)
        if source is None:
            continue
        # An ensemble whose types do not fit its steps' can load, with a warning.
        if spec.datatype == (input_types[source] if isinstance(source, str) else source.datatype):
            wanted[spec.name] = source
    return wanted


def _own(spec: TensorSpec, values: OutputValues) -> Pattern | str:
    if values.echo:
        return values.echo
    if values.bounds is not None:
        return made_up(spec.name, spec.datatype, values.bounds)
    return pattern_of(spec.datatype, values.constant)


def _ensemble_tensors(model: Model) -> dict[str, Pattern | str | None]:
    """What each tensor of an ensemble holds. A step's echo passes on whatever reached its input."""
    tensors: dict[str, Pattern | str | None] = {spec.name: spec.name for spec in model.inputs}
    for step in model.steps:
        for own_name, name in step.outputs.items():
            source = wanted_values(step.model).get(own_name)
            tensors[name] = tensors.get(step.inputs.get(source, "")) if isinstance(source, str) else source
    return tensors
