"""The OpenAPI document: FastAPI's, plus the inference routes and examples for a served model."""

import math
from collections.abc import Iterable
from typing import Any

from fastapi import FastAPI
from pydantic.json_schema import models_json_schema

from npu_sim.parts import Model, TensorSpec

from ..dataplane.tensors import DATATYPES
from ..virtual.schemas import Chunk
from . import schemas
from .generate_schemas import GenerateReply, GenerateRequest

_REFERENCE = "#/components/schemas/{model}"
_EXAMPLE_LENGTH = 8
_MOST_EXAMPLE_VALUES = 32
_BINARY = {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}
_INFER_ERRORS = {
    "400": "A malformed or oversized request, or one that does not fit the model.",
    "404": "No such model or version.",
    "500": "The scheduling policy raised an exception.",
    "501": "A decoupled model, an overlong `sequence_id`, or an unknown Content-Encoding.",
    "503": "A queue is full, the `timeout` expired, a fault was injected, or the server is stopping.",
}
_BODY_ERRORS = {
    "400": "A malformed or oversized body.",
    "408": "The body did not finish arriving.",
    "501": "An unknown Content-Encoding.",
    "503": "Too many bodies are arriving at once, or the server is stopping.",
}
_PATH_ERRORS = {"404": "A value in the path is empty or holds a slash, so no route matches."}
_INFER_DESCRIPTION = """\
Queues the request on the simulated NPU, and answers when it completes. The outputs are made up.

The body is JSON, whatever its Content-Type. For binary tensors, append their bytes to the JSON and
give the JSON's length in the header `Inference-Header-Content-Length`; a reply with binary outputs
is laid out the same way. A length of 0 makes the whole body the model's only input.
"""
_GENERATE_DESCRIPTION = """\
Runs the model on one flat JSON object, and answers with another. The model must give exactly one response.
"""
_STREAM_DESCRIPTION = """\
As `generate`, but each response is a server-sent event, `data: JSON`, which leaves at its own virtual time.
Once the request is accepted an error is an event too, and sets the status if it is the first.
"""
_EVENTS = {"text/event-stream": {"schema": {"type": "object", "properties": {"data": {"type": "string"}}}}}


def describe(app: FastAPI, models: Iterable[Model]) -> dict[str, Any]:
    """Build the OpenAPI document.

    Its examples are for one of `models`: if possible, one that JSON suits and that needs no sequence or stream.
    """
    model = max(models, key=_suits_examples)
    document = FastAPI.openapi(app)
    paths, components = document["paths"], document["components"]["schemas"]
    bodies = (
        schemas.InferRequest,
        schemas.InferReply,
        GenerateRequest,
        GenerateReply,
        schemas.QuoteRequest,
        Chunk,
    )
    _, extra = models_json_schema([(b, "validation") for b in bodies], ref_template=_REFERENCE)
    components.update(extra["$defs"])

    for route, operation in _inference_operations(model).items():
        paths[f"/v2/models/{{name}}/{route}"] = _model_path(operation, route, ["name"])
        paths[f"/v2/models/{{name}}/versions/{{version}}/{route}"] = _model_path(
            operation, f"version_{route}", ["name", "version"]
        )
    paths["/v2/npu/quote"]["post"]["requestBody"] = {
        "required": True,
        "content": _json("QuoteRequest", example={"shapes": [example_shape(model)]}),
    }
    arrivals = [
        {"arrival_ms": 0, "model": model.name, "priority": "low"},
        {"arrival_ms": 0.5, "model": model.name, "priority": "high", "id": "urgent"},
    ]
    paths["/v2/npu/runs/{run}/chunks/{chunk}"]["post"]["requestBody"] = {
        "required": True,
        "content": _json("Chunk", example={"requests": arrivals}),
    }

    # FastAPI assumes its own validation replies, which no route here can give.
    components.pop("HTTPValidationError", None)
    components.pop("ValidationError", None)
    examples = {"name": model.name, "version": str(model.version), "run": "example", "chunk": "0"}
    for path in paths.values():
        for operation in path.values():
            operation["responses"].pop("422", None)
            shared = _BODY_ERRORS if "requestBody" in operation else {}
            for status, meaning in (shared | (_PATH_ERRORS if "parameters" in operation else {})).items():
                operation["responses"].setdefault(status, {"description": meaning, "content": _json("Error")})
            for parameter in operation.get("parameters", ()):
                if parameter["in"] == "path":
                    parameter["example"] = examples[parameter["name"]]
    return document


def _json(schema: str, **extra: Any) -> dict[str, Any]:
    return {"application/json": {"schema": {"$ref": _REFERENCE.format(model=schema)}, **extra}}


def _inference_operations(model: Model) -> dict[str, dict[str, Any]]:
    infer = _json("InferRequest", example=example_request(model))
    generate = _json("GenerateRequest", example=example_generate_request(model))
    error = _json("Error")
    return {
        "infer": _operation(_INFER_DESCRIPTION, infer, _json("InferReply") | _BINARY, error),
        "generate": _operation(_GENERATE_DESCRIPTION, generate, _json("GenerateReply"), error),
        "generate_stream": _operation(_STREAM_DESCRIPTION, generate, _EVENTS, error | _EVENTS),
    }


def _operation(
    description: str, request: dict[str, Any], reply: dict[str, Any], error: dict[str, Any]
) -> dict[str, Any]:
    responses = {"200": {"description": "Completed.", "content": reply}}
    for status, meaning in _INFER_ERRORS.items():
        responses[status] = {"description": meaning, "content": error}
    return {
        "tags": ["Triton protocol"],
        "description": description,
        "requestBody": {"required": True, "content": request},
        "responses": responses,
    }


def _model_path(operation: dict[str, Any], operation_id: str, path_parameters: list[str]) -> dict[str, Any]:
    names = {
        "summary": operation_id.replace("_", " ").title(),
        "operationId": operation_id,
        "parameters": [
            {"name": name, "in": "path", "required": True, "schema": {"type": "string"}}
            for name in path_parameters
        ],
    }
    return {"post": operation | names}


def example_shape(model: Model) -> list[str | int]:
    """A [model, batch, input length, output length] that the model takes."""
    if model.lengths is None:
        return [model.name, 1, 0, 0]
    length = _example_length(model)
    return [model.name, 1, length, length if model.lengths.has_output else 0]


def _example_length(model: Model) -> int:
    return min(_EXAMPLE_LENGTH, model.max_input_length)


def _replies_in_json(model: Model) -> bool:
    return all(DATATYPES[spec.datatype].json_types for spec in model.outputs)


def _suits_examples(model: Model) -> tuple[bool, ...]:
    inputs_fit = all("data" in _example_input(model, spec) for spec in model.inputs)
    return _replies_in_json(model), not model.needs_sequence, not model.decoupled, inputs_fit


def example_generate_request(model: Model) -> dict[str, Any]:
    """A small generate request. An input that is too large to show, or that JSON cannot carry, is left empty."""
    inputs = (_example_input(model, spec) for spec in model.inputs)
    request = {entry["name"]: entry.get("data", []) for entry in inputs}
    return {"id": "example", **request, **({"output_length": 1} if model.decoupled else {})}


def example_request(model: Model) -> dict[str, Any]:
    """A small inference request that the model accepts."""
    parameters: dict[str, Any] = {"priority": 1}
    if not _replies_in_json(model):
        parameters["binary_data_output"] = True
    if model.decoupled:
        parameters["collect_responses"] = True
    if model.needs_sequence:
        parameters.update(sequence_id=1, sequence_start=True, sequence_end=True)
    inputs = [_example_input(model, spec) for spec in model.inputs]
    return {"id": "example", "parameters": parameters, "inputs": inputs}


def _example_input(model: Model, spec: TensorSpec) -> dict[str, Any]:
    shape = [1] if model.max_batch_size else []
    for axis, size in enumerate(spec.dims):
        if size != -1:
            shape.append(size)
        else:
            shape.append(_example_length(model) if axis == spec.sequence_axis else 1)
    entry: dict[str, Any] = {"name": spec.name, "datatype": spec.datatype, "shape": shape}
    elements = math.prod(shape)
    if elements > _MOST_EXAMPLE_VALUES or not DATATYPES[spec.datatype].json_types:
        return entry | {"parameters": {"shape_only": True}}
    return entry | {"data": [{"BYTES": "text", "BOOL": True}.get(spec.datatype, 1)] * elements}
