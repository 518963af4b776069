"""The encoding of `generate` and `generate_stream`: one flat JSON object each way."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import orjson

from npu_sim.parts import Model, TensorSpec

from ..dataplane.outputs import Output
from ..dataplane.parameters import read_parameters
from ..dataplane.request import InferRequest, Input, RequestedOutput, check_and_drop_contents
from ..errors import BadRequestError
from .body import Body
from .codec import Signature, parse_json

_ADVICE = "Send a JSON object with a key for each input"
# As in Triton, `priority`, `timeout` and `sequence_id` are passed over here like any other key.
_OUR_PARAMETERS = ("priority_name", "sla_us", "output_length", "report_steps", "time_draw")


def decode_generate(model: Signature, body: Body) -> InferRequest:
    """The request in a body. A key that names an input is a tensor, and any other a parameter."""
    members = _members(model, parse_json(body.read(0, body.size_bytes), _ADVICE))
    inputs = [_input(model, spec, members.pop(spec.name)) for spec in model.inputs if spec.name in members]
    request_id = members.pop("id", "")
    if type(request_id) is not str:
        raise BadRequestError("Unable to parse 'id' of the request: give a string")
    for key, value in members.items():
        if not isinstance(value, bool | int | float | str):
            raise BadRequestError(
                f"parameter '{key}' has invalid type. It should be either 'int', 'bool', or 'string'. "
                f"The inputs of model '{model.name}' are {[spec.name for spec in model.inputs]}"
            )
    parameters = read_parameters({key: members[key] for key in _OUR_PARAMETERS if key in members})
    outputs = [RequestedOutput(name, binary=False) for name in model.output_names]
    return InferRequest(request_id, inputs, outputs, parameters)


def decode_generate_checked(model: Signature, body: Body) -> InferRequest:
    """The request, with its tensors' contents checked and dropped."""
    return check_and_drop_contents(decode_generate(model, body), model.echoed)


def encode_generated(
    model: Model,
    request_id: str,
    parameters: Mapping[str, Any],
    outputs: Sequence[Output],
    contents: Sequence[list[bytes]],
) -> list[bytes]:
    """One response, in pieces: an object with sorted keys. An output of one element is a scalar."""
    fields = {**parameters, "model_name": model.name, "model_version": str(model.version)}
    if request_id:
        fields["id"] = request_id
    values = {key: [orjson.dumps(value)] for key, value in fields.items()}
    for output, array in zip(outputs, contents, strict=True):
        values[output.name] = [b"".join(array)[1:-1]] if math.prod(output.shape) == 1 else array
    pieces: list[bytes] = []
    for key in sorted(values):
        pieces += [b"," if pieces else b"{", orjson.dumps(key), b":", *values[key]]
    return [*pieces, b"}"]


def _members(model: Signature, document: Any) -> dict[str, Any]:
    """The request's keys, with those inside `parameters` among them."""
    if type(document) is not dict:
        raise BadRequestError(f"the request is not a JSON object. {_ADVICE}")
    if any(spec.name == "parameters" for spec in model.inputs):
        return document
    inner = document.pop("parameters", {})
    if type(inner) is not dict:
        raise BadRequestError("Unable to parse 'parameters' of the request: give an object")
    return inner | document


def _input(model: Signature, spec: TensorSpec, value: Any) -> Input:
    values = value if type(value) is list else [value]
    dims = [-1, *spec.dims] if model.max_batch_size and not spec.is_shape_tensor else list(spec.dims)
    shape = _shape_for(dims, len(values))
    if shape is None or list in set(map(type, values)):
        raise BadRequestError(
            f"The schema can not convert input '{spec.name}' to tensor with proper shape. "
            f"Give one value or a flat list that fills {dims}, where -1 is any size"
        )
    return Input(spec.name, spec.datatype, shape, values)


def _shape_for(dims: list[int], count: int) -> list[int] | None:
    """The last variable axis takes what the fixed ones leave, and any other is 1. None if they do not fit."""
    shape = [abs(size) for size in dims]
    fixed_count = math.prod(shape)
    variable_axes = [axis for axis, size in enumerate(dims) if size == -1]
    if not (variable_axes and fixed_count):
        return shape if count == fixed_count else None
    shape[variable_axes[-1]], left_over = divmod(count, fixed_count)
    return None if left_over else shape
