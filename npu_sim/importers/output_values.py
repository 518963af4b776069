"""Checks what `npu.toml` asks of each output against the model's tensors, and attaches it to them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from npu_sim.errors import InputError, require_known
from npu_sim.files.text import located
from npu_sim.importers.serving_toml import ServingSettings, TensorSettings
from npu_sim.models.model import Model, TensorSpec
from npu_sim.models.serving import OutputValues
from npu_sim.models.shapes import dims_agree, full_dims

_NUMPY_TYPES = {"BOOL": "bool", "FP16": "float16", "BF16": "float32", "FP32": "float32", "FP64": "float64"}


def with_output_values(model: Model, settings: ServingSettings) -> Model:
    """The model, with the shapes and values that the user set for its outputs."""
    outputs = []
    for spec in model.outputs:
        with located(f"{settings.path}: [outputs.{spec.name}]"):
            outputs.append(
                _settled(model, spec, settings.outputs[spec.name]) if spec.name in settings.outputs else spec
            )
    return replace(model, outputs=tuple(outputs), notes=(*model.notes, *_echo_notes(model, outputs)))


def _echo_notes(model: Model, outputs: list[TensorSpec]) -> Iterator[str]:
    dims_of = {spec.name: spec.dims for spec in model.inputs}
    for spec in outputs:
        if spec.values is not None and spec.values.echo:
            sizes = zip(dims_of[spec.values.echo], spec.dims, strict=True)
            if any(sent == -1 and declared != -1 for sent, declared in sizes):
                yield (
                    f"Output '{spec.name}' echoes '{spec.values.echo}' in whatever shape that is sent, "
                    f"though its own dims are {list(spec.dims)}."
                )


def _settled(model: Model, spec: TensorSpec, asked: TensorSettings) -> TensorSpec:
    rule, values = asked.shape_rule, asked.values
    if rule is not None:
        _check_rule(model, spec, rule)
    if values is None:
        return replace(spec, shape_rule=rule)
    if values.echo:
        _check_echo(model, spec, values.echo)
    elif values.bounds is not None:
        if spec.datatype == "BYTES":
            raise InputError("range is for numbers, and this output is BYTES. Give a value.")
        _typed(list(values.bounds), spec.datatype)
    else:
        array = _typed(values.constant, spec.datatype)
        values = OutputValues(constant=array.ravel())
        if rule is None and array.ndim:
            rule = _shape_of_values(model, spec, array.shape)
    return replace(spec, shape_rule=rule, values=values)


def _check_rule(model: Model, spec: TensorSpec, rule: tuple[int | tuple[str, int], ...]) -> None:
    inputs = {each.name: each for each in model.inputs}
    fixed_sizes = [size if isinstance(size, int) else -1 for size in rule]
    if not dims_agree(fixed_sizes, spec.dims):
        raise InputError(
            f"shape does not fit the output's dims, {list(spec.dims)}. Leave out any batch axis."
        )
    for name, axis in (size for size in rule if not isinstance(size, int)):
        require_known("input", [name], inputs)
        rank = len(full_dims(model, inputs[name]))
        if axis >= rank:
            raise InputError(f"input '{name}' has axes 0 to {rank - 1} as it is sent, not {axis}.")


def _check_echo(model: Model, spec: TensorSpec, name: str) -> None:
    inputs = {each.name: each for each in model.inputs}
    require_known("input", [name], inputs)
    source = inputs[name]
    if source.datatype != spec.datatype or not dims_agree(source.dims, spec.dims):
        raise InputError(
            f"it cannot echo '{name}', which is {source.datatype} {list(source.dims)}, "
            f"since it is {spec.datatype} {list(spec.dims)}."
        )


def _shape_of_values(model: Model, spec: TensorSpec, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Several values also give the sizes of any open axes. They may have been saved with a batch axis."""
    if model.max_batch_size and len(shape) == len(spec.dims) + 1:
        shape = shape[1:]
    if not dims_agree(shape, spec.dims):
        raise InputError(
            f"its values have the shape {list(shape)}, which does not fit its dims, {list(spec.dims)}. "
            "Change them, or give a shape for them to fill."
        )
    return shape


def _typed(given: Any, datatype: str) -> Any:
    """The values as an array of the output's type. BYTES are held as Python's own bytes."""
    import numpy as np

    try:
        array = np.array(given)
    except ValueError:
        raise InputError("its lists of values differ in length. Make them equal.") from None
    if not array.size:
        raise InputError("it has no values. Give at least one; for an empty output, give a shape with a 0.")
    if datatype == "BYTES":
        if array.dtype.kind not in "US":
            raise InputError("a BYTES output takes text, in quotation marks.")
        texts = [each.encode() if isinstance(each, str) else each for each in array.ravel().tolist()]
        return np.array(texts, object).reshape(array.shape)
    if array.dtype.kind not in "biuf":
        raise InputError(f"a {datatype} output takes numbers, with no quotation marks.")
    with np.errstate(all="ignore"):
        typed = array.astype(_NUMPY_TYPES.get(datatype) or datatype.lower())
    is_kept = np.isfinite(typed) if typed.dtype.kind == "f" else typed == array
    if not is_kept.all():
        raise InputError(f"{array[~is_kept].ravel()[0]} is not a finite value that {datatype} can hold.")
    return typed
