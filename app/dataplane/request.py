"""An inference request as any transport delivers it, and the checks against its model."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from npu_sim.parts import PRIORITY_LEVELS, Model, TensorSpec

from ..errors import BadRequestError
from ..limits import MAX_INPUT_ELEMENTS, MAX_RANK, MAX_TENSORS, STRINGS_CHECKED_AT_ONCE
from .tensors import DATATYPES, check_packed_strings, check_values

_SCALARS = (bool, int, float, str)
_ALLOWED_RESERVED_KEY = "triton_enable_empty_final_response"  # perf_analyzer always sends it


@dataclass(slots=True)
class Input:
    """One input tensor of a request. With neither `values` nor `size_bytes`, an input is a shape only."""

    name: str
    datatype: str
    shape: list[int]
    values: Sequence[Any] | None = None
    size_bytes: int | None = None  # of its binary contents, which are not kept
    packed_strings: bytes | memoryview = b""  # a BYTES tensor's contents, kept to count its elements
    fault: str = ""  # what `check_and_drop_contents` found wrong with its contents


class RequestedOutput(NamedTuple):
    """An output that a request asks for. `classification` is a number of top classes, or 0 for the values."""

    name: str
    binary: bool
    classification: int = 0


class Parameters(NamedTuple):
    """The request parameters that mean something here. Zero stands for not given."""

    priority: int = 0
    timeout_us: int = 0
    sla_us: int = 0
    output_length: int = 0
    priority_name: str = ""  # in place of `priority`


@dataclass(slots=True)
class InferRequest:
    """A decoded inference request, not yet checked against its model."""

    id: str
    inputs: list[Input]
    outputs: list[RequestedOutput]
    parameters: Parameters


def whole_number(parameters: Mapping[str, Any], key: str) -> int:
    """The parameter `key`, which must be a whole number. It is 0 if absent."""
    value = parameters.get(key, 0)
    if type(value) is not int or value < 0:
        raise BadRequestError(f"parameter '{key}' must be a whole number, 0 or more")
    return value


def unreadable_shape(name: str) -> BadRequestError:
    """The error for an input whose shape is malformed."""
    return BadRequestError(
        f"Unable to parse 'shape' of input '{name}': give up to {MAX_RANK} whole numbers, 0 or more"
    )


def read_parameters(given: Mapping[str, Any]) -> Parameters:
    """Check a request's parameters, and pick out those that mean something here."""
    for key, value in given.items():
        if not isinstance(value, _SCALARS):
            raise BadRequestError(
                f"parameter '{key}' has invalid type. It should be a number, a boolean or a string"
            )
        if key.startswith("triton_") and key != _ALLOWED_RESERVED_KEY:
            raise BadRequestError(f"parameter '{key}': names starting with 'triton_' are reserved")
    if given.get("sequence_id") or given.get("sequence_start") or given.get("sequence_end"):
        raise BadRequestError("sequences are not supported: leave out the 'sequence_*' parameters")
    name = given.get("priority_name", "")
    if name not in ("", *PRIORITY_LEVELS):
        raise BadRequestError("parameter 'priority_name' must be high, medium or low")
    return Parameters(
        whole_number(given, "priority"),
        whole_number(given, "timeout"),
        whole_number(given, "sla_us"),
        whole_number(given, "output_length"),
        name,
    )


def config_override(parameters: Mapping[str, Any]) -> str | None:
    """The configuration that a load request's parameters give in place of the model's own, if any."""
    for key in parameters:
        if key.startswith("file:"):
            raise BadRequestError(
                f"'file:' overrides are not supported: put '{key[5:205]}' in the model's folder"
            )
    config = parameters.get("config", "")
    if not isinstance(config, str):
        raise BadRequestError("parameter 'config' must be a string that holds the configuration as JSON")
    return config or None


def full_shape(model: Model, spec: TensorSpec) -> list[int]:
    """A tensor's shape as clients see it: with the batch axis, if the model has one."""
    return [-1, *spec.dims] if model.max_batch_size else list(spec.dims)


def check_inputs(model: Model, inputs: Sequence[Input]) -> tuple[int, int]:
    """Refuse inputs that do not fit the model. Returns the batch size and the input length."""
    unseen = {spec.name: spec for spec in model.inputs}
    batch = 0
    lengths = {}
    for tensor in inputs:
        spec = unseen.pop(tensor.name, None)
        if spec is None:
            raise _unexpected_input(model, tensor.name)
        dims = _check_form(model, spec, tensor)
        if model.max_batch_size:
            batch = _check_batch(model, tensor, batch)
        _check_contents(model, tensor)
        if spec.sequence_axis is not None:
            lengths[spec.name] = dims[spec.sequence_axis]
            if not lengths[spec.name]:
                raise BadRequestError(
                    f"input '{spec.name}' is an empty sequence: its length must be 1 or more"
                )
    missing = [name for name, spec in unseen.items() if not spec.optional]
    if missing:
        raise BadRequestError(
            f"expected {len(model.inputs)} inputs but got {len(inputs)} inputs for model "
            f"'{model.name}': missing required input(s) {missing}"
        )
    # The model's order decides, so that the order of a request's inputs does not matter.
    given = (lengths[spec.name] for spec in model.inputs if spec.name in lengths)
    return batch or 1, next(given) if lengths else 0


def has_many_strings(request: InferRequest) -> bool:
    """Whether counting the elements of its BYTES tensors would hold up other replies."""
    strings = 0
    for tensor in request.inputs:
        if tensor.packed_strings:
            strings += math.prod(tensor.shape)
    return strings > STRINGS_CHECKED_AT_ONCE


def check_and_drop_contents(request: InferRequest) -> InferRequest:
    """Do the slow part of `check_inputs` early, and leave a request that is small to pass between processes.

    A fault is only noted, so that `check_inputs` reports the same one first as for a small request.
    """
    if max(len(request.inputs), len(request.outputs)) > MAX_TENSORS:
        raise BadRequestError(f"the request names over {MAX_TENSORS} tensors. Name each of the model's once")
    for tensor in request.inputs:
        is_packed = tensor.datatype == "BYTES" and tensor.size_bytes is not None
        if tensor.datatype in DATATYPES and (tensor.values is not None or is_packed):
            try:
                _check_elements(tensor, math.prod(tensor.shape))
            except BadRequestError as error:
                tensor.fault = str(error)
            tensor.size_bytes = None
        tensor.values, tensor.packed_strings = None, b""
    return request


def _unexpected_input(model: Model, name: str) -> BadRequestError:
    names = [spec.name for spec in model.inputs]
    if name in names:
        return BadRequestError(f"input '{name}' is given twice for model '{model.name}'")
    return BadRequestError(
        f"unexpected inference input '{name}' for model '{model.name}'. Its inputs are {names}"
    )


def _check_form(model: Model, spec: TensorSpec, tensor: Input) -> list[int]:
    """Check datatype and shape, and return the shape without its batch axis."""
    if tensor.datatype != spec.datatype:
        raise BadRequestError(
            f"inference input '{tensor.name}' data-type is '{tensor.datatype}', "
            f"but model '{model.name}' expects '{spec.datatype}'"
        )
    expected = full_shape(model, spec)
    if len(expected) != len(tensor.shape) or any(
        wanted not in (-1, size) for wanted, size in zip(expected, tensor.shape, strict=True)
    ):
        note = ". The first axis is the batch" if model.max_batch_size else ""
        raise BadRequestError(
            f"unexpected shape for input '{tensor.name}' for model '{model.name}'. "
            f"Expected {_spell(expected)}, got {_spell(tensor.shape)}{note}"
        )
    return tensor.shape[1:] if model.max_batch_size else tensor.shape


def _check_batch(model: Model, tensor: Input, batch_so_far: int) -> int:
    batch = tensor.shape[0]
    if not 1 <= batch <= model.max_batch_size:
        raise BadRequestError(
            f"inference request batch-size must be <= {model.max_batch_size} for '{model.name}' "
            f"and at least 1, got {batch}"
        )
    if batch_so_far not in (0, batch):
        raise BadRequestError(
            f"input '{tensor.name}' batch size does not match other inputs for '{model.name}': "
            f"{batch} against {batch_so_far}"
        )
    return batch


def _check_contents(model: Model, tensor: Input) -> None:
    elements = math.prod(tensor.shape)
    if elements > MAX_INPUT_ELEMENTS or max(tensor.shape, default=0) > MAX_INPUT_ELEMENTS:
        raise BadRequestError(f"input '{tensor.name}' is too large: at most {MAX_INPUT_ELEMENTS} elements")
    if tensor.fault:
        raise BadRequestError(tensor.fault)
    if tensor.values is None and tensor.size_bytes is None:
        return
    if tensor.values is not None or tensor.datatype == "BYTES":
        _check_elements(tensor, elements)
        return
    expected_bytes = elements * DATATYPES[tensor.datatype].size_bytes
    if tensor.size_bytes != expected_bytes:
        raise BadRequestError(
            f"input byte size mismatch for input '{tensor.name}' for model '{model.name}'. "
            f"Expected {expected_bytes}, got {tensor.size_bytes}"
        )


def _check_elements(tensor: Input, elements: int) -> None:
    if tensor.values is not None:
        check_values(tensor.name, tensor.datatype, elements, tensor.values)
    else:
        check_packed_strings(tensor.name, elements, tensor.packed_strings)


def _spell(shape: Sequence[int]) -> str:
    return f"[{','.join(map(str, shape))}]"
