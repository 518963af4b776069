"""The OpenAPI document: FastAPI's, plus the infer routes and examples for a served model."""

import math
from collections.abc import Iterable
from typing import Any

from fastapi import FastAPI
from pydantic.json_schema import models_json_schema

from npu_sim.parts import Model, TensorSpec

from ..dataplane.tensors import DATATYPES
from ..virtual.schemas import Chunk
from . import schemas

_REFERENCE = "#/components/schemas/{model}"
_EXAMPLE_LENGTH = 8
_MOST_EXAMPLE_VALUES = 32
_BINARY = {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}
_INFER_ERRORS = {
    "400": "A malformed or oversized request, or one that does not fit the model.",
    "404": "No such model or version.",
    "500": "The scheduling policy raised an exception.",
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


def describe(app: FastAPI, models: Iterable[Model]) -> dict[str, Any]:
    """Build the OpenAPI document.

    Every example in it runs, against one of `models`: if possible, one whose replies can be read.
    """
    model = max(models, key=_replies_in_json)
    document = FastAPI.openapi(app)
    paths, components = document["paths"], document["components"]["schemas"]
    bodies = (schemas.InferRequest, schemas.InferReply, schemas.QuoteRequest, Chunk)
    _, extra = models_json_schema([(b, "validation") for b in bodies], ref_template=_REFERENCE)
    components.update(extra["$defs"])

    paths["/v2/models/{name}/infer"] = _infer_path(model, "infer", ["name"])
    paths["/v2/models/{name}/versions/{version}/infer"] = _infer_path(
        model, "version_infer", ["name", "version"]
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
                parameter["example"] = examples[parameter["name"]]
    return document


def _json(schema: str, **extra: Any) -> dict[str, Any]:
    return {"application/json": {"schema": {"$ref": _REFERENCE.format(model=schema)}, **extra}}


def _infer_path(model: Model, operation_id: str, path_parameters: list[str]) -> dict[str, Any]:
    responses = {"200": {"description": "Completed.", "content": _json("InferReply") | _BINARY}}
    for status, meaning in _INFER_ERRORS.items():
        responses[status] = {"description": meaning, "content": _json("Error")}
    request = _json("InferRequest", example=example_request(model))
    operation = {
        "tags": ["Triton protocol"],
        "summary": operation_id.replace("_", " ").title(),
        "operationId": operation_id,
        "description": _INFER_DESCRIPTION,
        "parameters": [
            {"name": name, "in": "path", "required": True, "schema": {"type": "string"}}
            for name in path_parameters
        ],
        "requestBody": {"required": True, "content": request},
        "responses": responses,
    }
    return {"post": operation}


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


def example_request(model: Model) -> dict[str, Any]:
    """A small inference request that the model accepts."""
    parameters: dict[str, Any] = {"priority": 1}
    if not _replies_in_json(model):
        parameters["binary_data_output"] = True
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
