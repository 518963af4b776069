"""Triton's gRPC encoding of inference: ModelInferRequest in, ModelInferResponse out."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

from google.protobuf.message import DecodeError
from tritonclient.grpc import service_pb2

from ..dataplane.parameters import read_parameters, whole_number
from ..dataplane.request import (
    InferRequest,
    Input,
    RequestedOutput,
    check_and_drop_contents,
    has_many_strings,
    unreadable_shape,
)
from ..dataplane.tensors import pack_strings
from ..errors import BadRequestError, ServingError
from ..limits import MAX_ID_LENGTH, MAX_RANK, MAX_TYPED_STRINGS, PARSED_AT_ONCE_BYTES
from .framing import framed, split_off

if TYPE_CHECKING:
    from collections.abc import Collection, Mapping, Sequence

    from ..dataplane.outputs import Output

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
_LARGEST_INT64 = 2**63 - 1
_RAW_INPUT_FIELD = service_pb2.ModelInferRequest.RAW_INPUT_CONTENTS_FIELD_NUMBER
_RAW_OUTPUT_FIELD = service_pb2.ModelInferResponse.RAW_OUTPUT_CONTENTS_FIELD_NUMBER


class Decoded(NamedTuple):
    """A ModelInferRequest. Even a faulty one has an id to answer to, and a model to look up first."""

    id: str
    model_name: str
    model_version: str
    request_or_fault: InferRequest | ServingError

    def request(self) -> InferRequest:
        """The decoded request. Raises if it was faulty."""
        found = self.request_or_fault
        if isinstance(found, ServingError):
            raise type(found)(str(found))  # a new one: this object and the old would keep each other alive
        return found


def parse(message_type: Any, wire: bytes) -> Any:
    """The protobuf message of `message_type` that `wire` holds."""
    try:
        return message_type.FromString(wire)
    except DecodeError:
        raise BadRequestError(f"the call must carry one well-formed {message_type.DESCRIPTOR.name}") from None


def decode_quickly(wire: bytes) -> Decoded | None:
    """Decode a request on the event loop, if that is quick.

    None means that it would hold up other replies: a worker then calls `decode_checked`.
    """
    if len(wire) <= PARSED_AT_ONCE_BYTES:
        message = parse(service_pb2.ModelInferRequest, wire)
        return _decode(message, message.raw_input_contents)
    parts = split_off(_RAW_INPUT_FIELD, wire)
    if parts is None:
        return None
    others, raw = parts
    if sum(map(len, others)) > PARSED_AT_ONCE_BYTES:
        return None
    decoded = _decode(parse(service_pb2.ModelInferRequest, b"".join(others)), raw)
    request = decoded.request_or_fault
    return None if isinstance(request, InferRequest) and has_many_strings(request) else decoded


def decode_checked(wire: bytes, echoed: Collection[str] = ()) -> Decoded:
    """The request, with its tensors' contents checked and, unless they are `echoed`, dropped."""
    message = parse(service_pb2.ModelInferRequest, wire)
    decoded = _decode(message, message.raw_input_contents)
    if isinstance(decoded.request_or_fault, InferRequest):
        try:
            check_and_drop_contents(decoded.request_or_fault, echoed)
        except BadRequestError as error:
            return decoded._replace(request_or_fault=error.with_traceback(None))
    return decoded


def _decode(message: Any, raw: Sequence[bytes | memoryview]) -> Decoded:
    request: InferRequest | ServingError
    try:
        request = _decode_request(message, raw)
    except ServingError as error:
        request = error.with_traceback(None)
    # An id that is too long is refused, and the refusal need not carry all of it.
    return Decoded(message.id[: MAX_ID_LENGTH + 1], message.model_name, message.model_version, request)


def _decode_request(message: Any, raw: Sequence[bytes | memoryview]) -> InferRequest:
    """The request in a message, with only the outputs that the message names."""
    inputs = []
    raw_used = 0
    for entry in message.inputs:
        tensor = Input(entry.name, entry.datatype, _shape(entry))
        shape_only = _tensor_parameters(entry, "input").get("shape_only") is True
        if entry.contents.ListFields():
            if raw:
                raise BadRequestError(
                    f"contents field must not be specified when using raw_input_contents for "
                    f"'{entry.name}' for model '{message.model_name}'"
                )
            _attach_typed(tensor, entry.contents)
        elif raw and (len(raw) == len(message.inputs) or not shape_only):
            # A shape-only input may have an empty entry, or none: tritonclient leaves it out.
            if raw_used < len(raw):
                contents = raw[raw_used]
                if contents or not shape_only:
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
            f"expected {raw_used} entries in raw_input_contents for model '{message.model_name}', "
            f"one for each input, got {len(raw)}"
        )
    outputs = [_decode_output(entry) for entry in message.outputs]
    return InferRequest(message.id, inputs, outputs, read_parameters(decode_parameters(message.parameters)))


def encode_result(reply: Any, parameters: Mapping[str, Any], outputs: Sequence[Output]) -> bytes:
    """Fill in a ModelInferResponse and serialise it. Like Triton's, its tensors are always raw."""
    _describe(reply, parameters, outputs)
    for output in outputs:
        reply.raw_output_contents.append(output.contents())
    wire: bytes = reply.SerializeToString()
    return wire


def encode_large_result(
    reply: Any, parameters: Mapping[str, Any], outputs: Sequence[Output], contents: Sequence[list[bytes]]
) -> list[bytes]:
    """The same message as `encode_result`, in pieces, with no copy made of the outputs' `contents`."""
    _describe(reply, parameters, outputs)
    pieces = [reply.SerializeToString()]
    for tensor in contents:
        pieces += framed(_RAW_OUTPUT_FIELD, tensor)
    return pieces


def _describe(reply: Any, parameters: Mapping[str, Any], outputs: Sequence[Output]) -> None:
    for key, value in parameters.items():
        if isinstance(value, str):
            reply.parameters[key].string_param = value
        elif isinstance(value, bool):
            reply.parameters[key].bool_param = value
        elif value > _LARGEST_INT64:  # only a sequence's id can be
            reply.parameters[key].uint64_param = value
        else:
            reply.parameters[key].int64_param = value
    for output in outputs:
        reply.outputs.add(name=output.name, datatype=output.datatype, shape=output.shape)


def decode_parameters(parameters: Any) -> dict[str, Any]:
    """A map of parameters as plain values, whichever field carries each. One with no value is None."""
    plain = {}
    for key in parameters:
        parameter = parameters[key]
        field = parameter.WhichOneof("parameter_choice")
        plain[key] = getattr(parameter, field) if field else None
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


def _attach_raw(tensor: Input, contents: bytes | memoryview) -> None:
    tensor.size_bytes, tensor.packed = len(contents), contents


def _attach_typed(tensor: Input, contents: Any) -> None:
    expected = _CONTENTS_FIELDS.get(tensor.datatype, "raw_input_contents")
    for field, values in contents.ListFields():
        if field.name != expected:
            raise BadRequestError(
                f"input '{tensor.name}' has {field.name}, but {tensor.datatype} data goes in {expected}"
            )
        if tensor.datatype != "BYTES":
            tensor.values = values
        elif len(values) <= MAX_TYPED_STRINGS:
            _attach_raw(tensor, pack_strings(values))
        else:
            raise BadRequestError(
                f"input '{tensor.name}' exceeds the limit of {MAX_TYPED_STRINGS} strings in 'contents'. "
                "Send it in 'raw_input_contents'"
            )
