"""Triton's HTTP encoding of inference: JSON, JSON followed by binary tensors, or a raw body."""

import codecs
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import orjson

from npu_sim.parts import Model, TensorSpec

from ..dataplane.output_values import echoed_inputs
from ..dataplane.outputs import Output
from ..dataplane.parameters import Parameters, read_parameters, whole_number
from ..dataplane.request import (
    InferRequest,
    Input,
    RequestedOutput,
    check_and_drop_contents,
    has_many_strings,
    unreadable_shape,
)
from ..dataplane.tensors import DATATYPES, pack_strings
from ..errors import BadRequestError
from ..limits import MAX_JSON_CONTAINERS, MAX_RANK, PARSED_AT_ONCE_BYTES
from .body import Body, check_json_size

_STRING_OR_NON_FINITE = re.compile(rb'("(?:[^"\\]++|\\.)*+"?)|NaN|Infinity', re.DOTALL)
_JSON_NAMES = {str: "a string", list: "an array", dict: "an object", bool: "true or false"}
_JSON_ADVICE = (
    "Send a JSON object with 'inputs'; a body with binary tensors also needs Inference-Header-Content-Length"
)
_GAP = b"\0"  # marks where an array goes; JSON itself never has this byte
_NO_PARAMETERS: dict[str, Any] = {}


class Signature(NamedTuple):
    """What decoding needs of a model: little enough to send to a worker with each request."""

    name: str
    inputs: tuple[TensorSpec, ...]
    output_names: tuple[str, ...]
    max_batch_size: int
    echoed: frozenset[str]  # the inputs whose contents a reply may need


def signature_of(model: Model) -> Signature:
    """A model's signature."""
    outputs = tuple(spec.name for spec in model.outputs)
    return Signature(model.name, model.inputs, outputs, model.max_batch_size, echoed_inputs(model))


def decode_quickly(model: Signature, body: Body, header_length: bytes | None) -> InferRequest | None:
    """Decode a request on the event loop, if that is quick.

    None means that it would hold up other replies: a worker then calls `decode_checked`.
    """
    if body.size_bytes <= PARSED_AT_ONCE_BYTES:
        return decode_request(model, body, header_length)
    if header_length is None or _json_length(header_length, body.size_bytes) > PARSED_AT_ONCE_BYTES:
        return None
    request = decode_request(model, body, header_length)
    return None if has_many_strings(request) else request


def decode_checked(model: Signature, body: Body, header_length: bytes | None) -> InferRequest:
    """The request, with its tensors' contents checked and dropped."""
    return check_and_drop_contents(decode_request(model, body, header_length), model.echoed)


def decode_request(model: Signature, body: Body, header_length: bytes | None) -> InferRequest:
    """Decode a body in any of Triton's three encodings.

    `header_length` is the value of Inference-Header-Content-Length, if it was sent.
    """
    json_bytes = body.size_bytes if header_length is None else _json_length(header_length, body.size_bytes)
    if header_length is not None and json_bytes == 0:
        return _decode_raw(model, body)
    document = parse_json(body.read(0, json_bytes), _JSON_ADVICE)
    parameters = _field(document, "parameters", dict, "the request", _NO_PARAMETERS)

    inputs = [_decode_input(entry) for entry in _field(document, "inputs", list, "the request")]
    _attach_binary(model, inputs, body, json_bytes)

    outputs = [_decode_output(e) for e in _field(document, "outputs", list, "the request", [])]
    all_binary = _field(parameters, "binary_data_output", bool, "the parameters", False)
    return InferRequest(
        _field(document, "id", str, "the request", ""),
        inputs,
        outputs or [RequestedOutput(name, all_binary) for name in model.output_names],
        read_parameters(parameters),
    )


def encode_reply(
    model: Model, request_id: str, parameters: Mapping[str, Any], outputs: Sequence[Output]
) -> tuple[bytes, list[bytes]]:
    """The reply's JSON, and the binary tensors that follow it."""
    entries = []
    binary = []
    for output in outputs:
        entry = _entry(output)
        contents = output.contents()
        if output.binary:
            entry["parameters"] = {"binary_data_size": len(contents)}
            binary.append(contents)
        else:
            entry["data"] = orjson.Fragment(contents)
        entries.append(entry)
    return _reply_json(model, request_id, parameters, entries), binary


def encode_large_reply(
    model: Model,
    request_id: str,
    parameters: Mapping[str, Any],
    outputs: Sequence[Output],
    contents: Sequence[list[bytes]],
) -> tuple[list[bytes], list[bytes]]:
    """The same bytes as `encode_reply`, in pieces, with no copy made of the outputs' `contents`."""
    entries = []
    binary = []
    arrays = []
    for output, pieces in zip(outputs, contents, strict=True):
        entry = _entry(output)
        if output.binary:
            entry["parameters"] = {"binary_data_size": sum(map(len, pieces))}
            binary += pieces
        else:
            entry["data"] = orjson.Fragment(_GAP)
            arrays.append(pieces)
        entries.append(entry)
    first, *after_gaps = _reply_json(model, request_id, parameters, entries).split(_GAP)
    json = [first]
    for pieces, after in zip(arrays, after_gaps, strict=True):
        json += [*pieces, after]
    return json, binary


def _entry(output: Output) -> dict[str, Any]:
    return {"name": output.name, "datatype": output.datatype, "shape": output.shape}


def _reply_json(
    model: Model, request_id: str, parameters: Mapping[str, Any], entries: list[dict[str, Any]]
) -> bytes:
    reply: dict[str, Any] = {"id": request_id} if request_id else {}
    reply.update(model_name=model.name, model_version=str(model.version))
    reply.update(parameters=parameters, outputs=entries)
    return orjson.dumps(reply)


def _json_length(header: bytes, body_bytes: int) -> int:
    header = header.strip()
    if not header.isdigit() or len(header) > 20 or int(header) > body_bytes:
        raise BadRequestError(
            f"inference header size should be in range (0, {body_bytes}), "
            f"got: {header[:40].decode('latin-1')}. Check Inference-Header-Content-Length"
        )
    return int(header)


def parse_json(text: bytes, advice: str) -> Any:
    """A request's JSON. `advice` ends the error if it is malformed."""
    text = text.removeprefix(codecs.BOM_UTF8)
    if len(text) > MAX_JSON_CONTAINERS:
        check_json_size(text)
    try:
        try:
            return orjson.loads(text)
        except orjson.JSONDecodeError:
            if b"NaN" not in text and b"Infinity" not in text:
                raise
            # Not JSON, but Python clients write them and Triton reads them. Any float will do.
            return orjson.loads(_STRING_OR_NON_FINITE.sub(lambda found: found[1] or b"0.0", text))
    except orjson.JSONDecodeError as error:
        raise BadRequestError(f"failed to parse the request JSON: {error}. {advice}") from None


def _field(holder: Any, key: str, kind: type, where: str, default: Any = None) -> Any:
    """A member of a JSON object, required unless it has a default."""
    if type(holder) is not dict:
        raise BadRequestError(f"{where} must be a JSON object")
    value = holder.get(key, default)
    if type(value) is not kind:
        raise BadRequestError(f"Unable to parse '{key}' of {where}: give {_JSON_NAMES[kind]}")
    return value


def _decode_input(entry: Any) -> Input:
    name = _field(entry, "name", str, "each input")
    where = f"input '{name}'"
    shape = _field(entry, "shape", list, where)
    if len(shape) > MAX_RANK or not all(type(size) is int and size >= 0 for size in shape):
        raise unreadable_shape(name)
    tensor = Input(name, _field(entry, "datatype", str, where), shape)
    parameters = _tensor_parameters(entry, where)
    if "data" in entry:
        tensor.values = _field(entry, "data", list, where)
    if "binary_data_size" in parameters:
        tensor.size_bytes = whole_number(parameters, "binary_data_size")
    sources = len([source for source in (tensor.values, tensor.size_bytes) if source is not None])
    is_shape_only = sources == 0 and _field(parameters, "shape_only", bool, where, False)
    if sources != 1 and not is_shape_only:
        raise BadRequestError(
            f"Input must set only one of the following fields: 'data', 'binary_data_size' in "
            f"'parameters', 'shape_only' in 'parameters'. But {where} sets {sources}"
        )
    return tensor


def _decode_output(entry: Any) -> RequestedOutput:
    name = _field(entry, "name", str, "each output")
    where = f"output '{name}'"
    parameters = _tensor_parameters(entry, where)
    binary = _field(parameters, "binary_data", bool, where, False)
    return RequestedOutput(name, binary, whole_number(parameters, "classification"))


def _tensor_parameters(entry: dict[str, Any], where: str) -> dict[str, Any]:
    parameters: dict[str, Any] = _field(entry, "parameters", dict, where, _NO_PARAMETERS)
    if "shared_memory_region" in parameters:
        raise BadRequestError(f"shared memory is not supported: carry {where} in the body")
    return parameters


def _attach_binary(model: Signature, inputs: list[Input], body: Body, offset: int) -> None:
    for tensor in inputs:
        if tensor.size_bytes is None:
            continue
        end = offset + tensor.size_bytes
        if end > body.size_bytes:
            raise BadRequestError(
                f"unexpected size for input '{tensor.name}', expecting {end - body.size_bytes} "
                f"additional bytes for model '{model.name}'"
            )
        if tensor.datatype == "BYTES" or tensor.name in model.echoed:
            tensor.packed = body.read(offset, end)
        offset = end
    if offset < body.size_bytes:
        raise BadRequestError(
            f"unexpected additional input data for model '{model.name}': "
            f"{body.size_bytes - offset} bytes belong to no input's 'binary_data_size'"
        )


def _decode_raw(model: Signature, body: Body) -> InferRequest:
    """The whole body is the model's only input, at batch 1."""
    if len(model.inputs) != 1 or model.inputs[0].dims.count(-1) > 1:
        raise BadRequestError(
            "a raw request (Inference-Header-Content-Length 0) needs a model with one input and "
            f"at most one variable axis, which '{model.name}' is not"
        )
    spec = model.inputs[0]
    tensor = Input(spec.name, spec.datatype, [1] if model.max_batch_size else [], None, body.size_bytes)
    variable_size = 1
    if spec.datatype == "BYTES":
        tensor.packed = pack_strings([body.read(0, body.size_bytes)])
    else:
        if spec.name in model.echoed:
            tensor.packed = body.read(0, body.size_bytes)
        fixed_elements = math.prod(size for size in spec.dims if size != -1)
        step_bytes = fixed_elements * DATATYPES[spec.datatype].size_bytes
        if step_bytes:
            variable_size = body.size_bytes // step_bytes
    tensor.shape += [variable_size if size == -1 else size for size in spec.dims]
    outputs = [RequestedOutput(name, binary=True) for name in model.output_names]
    return InferRequest("", [tensor], outputs, Parameters())
