"""An inference request as any transport delivers it, and the checks against its model."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from npu_sim import InputError
from npu_sim.parts import Model, TensorSpec, check_shapes

from ..errors import BadRequestError
from ..limits import MAX_INPUT_ELEMENTS, MAX_RANK, MAX_TENSORS, STRINGS_CHECKED_AT_ONCE
from .parameters import Parameters
from .patterns import Pattern, pattern_of_data
from .tensors import DATATYPES, check_packed_strings, check_values


@dataclass(slots=True)
class Input:
    """One input tensor of a request. With neither `values` nor `size_bytes`, an input is a shape only."""

    name: str
    datatype: str
    shape: list[int]
    values: Sequence[Any] | None = None
    size_bytes: int | None = None  # of its binary contents
    packed: bytes | memoryview = b""  # those contents, where they must be counted (BYTES) or echoed
    fault: str = ""  # what `check_and_drop_contents` found wrong with its contents
    kept: Pattern | None = None  # its checked contents, for an output that echoes them


class RequestedOutput(NamedTuple):
    """An output that a request asks for. `classification` is a number of top classes, or 0 for the values."""

    name: str
    binary: bool
    classification: int = 0


@dataclass(slots=True)
class InferRequest:
    """A decoded inference request, not yet checked against its model."""

    id: str
    inputs: list[Input]
    outputs: list[RequestedOutput]
    parameters: Parameters

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Each input's shape, in an order that does not depend on the request's."""
        return dict(sorted((tensor.name, tuple(tensor.shape)) for tensor in self.inputs))

    def contents_of(self, name: str) -> Pattern | None:
        """A checked input's values. None if it is absent, empty or a shape only."""
        for tensor in self.inputs:
            if tensor.name == name:
                _keep_contents(tensor)
                return tensor.kept
        return None


def unreadable_shape(name: str) -> BadRequestError:
    """The error for an input whose shape is malformed."""
    return BadRequestError(
        f"Unable to parse 'shape' of input '{name}': give up to {MAX_RANK} whole numbers, 0 or more"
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


def check_tensors(model: Model, request: InferRequest) -> tuple[int, int]:
    """Refuse inputs and outputs that do not fit the model. Returns the batch size and the input length."""
    try:
        sizes = _check_inputs(model, request)
        _check_outputs(model, request.outputs)
    except (BadRequestError, InputError) as error:
        advice = f". {model.tensor_advice}" if model.tensor_advice else ""
        raise BadRequestError(f"{error}{advice}") from None
    return sizes


def has_many_strings(request: InferRequest) -> bool:
    """Whether counting the elements of its BYTES tensors would hold up other replies."""
    strings = 0
    for tensor in request.inputs:
        if tensor.datatype == "BYTES" and tensor.packed:
            strings += math.prod(tensor.shape)
    return strings > STRINGS_CHECKED_AT_ONCE


def check_and_drop_contents(request: InferRequest, echoed: Collection[str] = ()) -> InferRequest:
    """Do the slow part of `check_tensors` early, and leave a request that is small to pass between processes.

    A fault is only noted, so that `check_tensors` reports the same one first as for a small request.
    The contents of the `echoed` inputs are kept.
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
        if tensor.name in echoed and tensor.datatype in DATATYPES and not tensor.fault:
            _keep_contents(tensor)
        tensor.values, tensor.packed = None, b""
    return request


def _keep_contents(tensor: Input) -> None:
    elements = math.prod(tensor.shape)
    if tensor.kept is not None or not elements:
        return
    if tensor.values is not None:
        tensor.kept = pattern_of_data(tensor.name, tensor.datatype, tensor.values)
    elif tensor.packed:
        tensor.kept = Pattern(tensor.datatype, bytes(tensor.packed), elements)


def _check_inputs(model: Model, request: InferRequest) -> tuple[int, int]:
    unseen = {spec.name: spec for spec in model.inputs}
    for tensor in request.inputs:
        spec = unseen.pop(tensor.name, None)
        if spec is None:
            raise _unexpected_input(model, tensor.name)
        _check_datatype(model, spec, tensor)
    sizes = check_shapes(model, request.shapes())
    for tensor in request.inputs:
        _check_contents(model, tensor)
    missing = [name for name, spec in unseen.items() if not spec.optional]
    if missing:
        raise BadRequestError(
            f"expected {len(model.inputs)} inputs but got {len(request.inputs)} inputs for model "
            f"'{model.name}': missing required input(s) {missing}"
        )
    return sizes


def _check_outputs(model: Model, outputs: Sequence[RequestedOutput]) -> None:
    unseen = {spec.name for spec in model.outputs}
    for wanted in outputs:
        if wanted.name not in unseen:
            raise BadRequestError(
                f"unexpected inference output '{wanted.name}' for model '{model.name}'. "
                f"Its outputs, each asked for at most once, are {[spec.name for spec in model.outputs]}"
            )
        unseen.remove(wanted.name)


def _unexpected_input(model: Model, name: str) -> BadRequestError:
    names = [spec.name for spec in model.inputs]
    if name in names:
        return BadRequestError(f"input '{name}' is given twice for model '{model.name}'")
    return BadRequestError(
        f"unexpected inference input '{name}' for model '{model.name}'. Its inputs are {names}"
    )


def _check_datatype(model: Model, spec: TensorSpec, tensor: Input) -> None:
    if tensor.datatype != spec.datatype:
        raise BadRequestError(
            f"inference input '{tensor.name}' data-type is '{tensor.datatype}', "
            f"but model '{model.name}' expects '{spec.datatype}'"
        )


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
        check_packed_strings(tensor.name, elements, tensor.packed)
