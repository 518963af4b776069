"""Triton's gRPC encoding of inference: ModelInferRequest in, ModelInferResponse out."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from ..plane.errors import BadRequestError
from ..plane.limits import MAX_RANK, MAX_TYPED_VALUES
from ..plane.request import (
    InferRequest,
    Input,
    RequestedOutput,
    read_parameters,
    unreadable_shape,
    whole_number,
)
from ..plane.tensors import pack_strings

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence

    from npu_sim.models.model import Model

    from ..plane.outputs import Output

# The field of InferTensorContents for each datatype. FP16 and BF16 have none.
_CONTENTS_FIELDS = {
    "BOOL": "bool_contents",
    **dict.fromkeys(("INT8", "INT16", "INT32"), "int_contents"),
    "INT64": "int64_contents",
    **dict.fromkeys(("UINT8", "UINT16", "UINT32"), "uint_contents"),
    "UINT64": "uint64_contents",
    "FP32": "fp32_contents",
    "FP64": "fp64_contents",
    "BYTES": "bytes_contents",
}


def decode_request(model: Model, message: Any) -> InferRequest:
    raw = message.raw_input_contents
    inputs = []
    raw_used = 0
    for entry in message.inputs:
        tensor = Input(entry.name, entry.datatype, _shape(entry))
        shape_only = _tensor_parameters(entry, "input").get("shape_only") is True
        if entry.contents.ListFields():
            if raw:
                raise BadRequestError(
                    f"contents field must not be specified when using raw_input_contents for "
                    f"'{entry.name}' for model '{model.name}'"
                )
            _attach_typed(tensor, entry.contents)
        elif raw and (len(raw) == len(message.inputs) or not shape_only):
            # A shape-only input may have an empty entry, or none: tritonclient leaves it out.
            if raw_used < len(raw) and ((contents := raw[raw_used]) or not shape_only):
                _attach_raw(tensor, contents)
            raw_used += 1
        elif not shape_only:
            if math.prod(tensor.shape):
                raise BadRequestError(
                    f"input '{entry.name}' has no data: give 'contents', an entry in "
                    "'raw_input_contents', or the parameter 'shape_only'"
                )
            _attach_raw(tensor, b"")
        inputs.append(tensor)
    if raw_used != len(raw):
        raise BadRequestError(
            f"expected {raw_used} entries in raw_input_contents for model '{model.name}', "
            f"one for each input, got {len(raw)}"
        )
    outputs = [_decode_output(entry) for entry in message.outputs]
    return InferRequest(
        message.id,
        inputs,
        outputs or [RequestedOutput(spec.name, binary=True) for spec in model.outputs],
        read_parameters(decode_parameters(message.parameters)),
    )


def encode_result(reply: Any, parameters: Mapping[str, Any], outputs: Sequence[Output]) -> None:
    """Fill in a ModelInferResponse. Like Triton's, its tensors are always raw."""
    for key, value in parameters.items():
        if isinstance(value, str):
            reply.parameters[key].string_param = value
        else:
            reply.parameters[key].int64_param = value
    for output in outputs:
        reply.outputs.add(name=output.name, datatype=output.datatype, shape=output.shape)
        reply.raw_output_contents.append(output.contents())


def decode_parameters(parameters: Any) -> dict[str, Any]:
    """Plain values, whichever field carries each. One with no value is None."""
    plain = {}
    for key in parameters:
        parameter = parameters[key]
        field = parameter.WhichOneof("parameter_choice")
        plain[key] = field and getattr(parameter, field)
    return plain


def _shape(entry: Any) -> list[int]:
    if len(entry.shape) > MAX_RANK or min(entry.shape, default=0) < 0:
        raise unreadable_shape(entry.name)
    return list(entry.shape)


def _decode_output(entry: Any) -> RequestedOutput:
    classification = whole_number(_tensor_parameters(entry, "output"), "classification")
    return RequestedOutput(entry.name, binary=True, classification=classification)


def _tensor_parameters(entry: Any, kind: str) -> dict[str, Any]:
    parameters = decode_parameters(entry.parameters)
    if "shared_memory_region" in parameters:
        raise BadRequestError(f"shared memory is not supported: carry {kind} '{entry.name}' in the message")
    return parameters


def _attach_raw(tensor: Input, contents: bytes) -> None:
    tensor.size_bytes = len(contents)
    if tensor.datatype == "BYTES":
        tensor.packed_strings = contents


def _attach_typed(tensor: Input, contents: Any) -> None:
    expected = _CONTENTS_FIELDS.get(tensor.datatype, "raw_input_contents")
    for field, values in contents.ListFields():
        if field.name != expected:
            raise BadRequestError(
                f"input '{tensor.name}' has {field.name}, but {tensor.datatype} data goes in {expected}"
            )
        if len(values) > MAX_TYPED_VALUES:
            raise BadRequestError(
                f"input '{tensor.name}' exceeds the limit of {MAX_TYPED_VALUES} values in 'contents'. "
                "Send it in 'raw_input_contents'"
            )
        if tensor.datatype == "BYTES":
            _attach_raw(tensor, pack_strings(values))
        else:
            tensor.values = list(values)
