"""Triton's model repository routes."""

from typing import Any

from fastapi import APIRouter, Request, Response
from pydantic import BaseModel, Field

from ...dataplane.request import config_override
from ...dataplane.service import DataPlane
from ...models.change import unloads_dependents
from .. import schemas
from ..body import read_json

_ERRORS = schemas.errors(
    {400: "A malformed body, or a model that cannot load.", 503: "The model control mode is not explicit."}
)
_PARAMETERS_FORM = 'Send no body, or {"parameters": {...}} with no model files'


class IndexRequest(BaseModel, strict=True):
    """Which models to list."""

    ready: bool = Field(False, description="List only what is being served.")


class ModelRequest(BaseModel, strict=True):
    """The parameters of a load or an unload."""

    parameters: dict[str, Any] = Field(default_factory=dict)


def repository_routes(dataplane: DataPlane) -> APIRouter:
    """The routes that list, load and unload models."""
    router = APIRouter(prefix="/v2/repository", tags=["Model repository"])
    described: dict[str, Any] = {
        "response_class": Response,
        "responses": _ERRORS,
        "openapi_extra": schemas.json_body(ModelRequest, {"parameters": {}}),
    }

    @router.post("/index", openapi_extra=schemas.json_body(IndexRequest, {"ready": False}))
    async def repository_index(request: Request) -> list[dict[str, str]]:
        """Every model and version, with its state and the reason if it is not served."""
        asked = await read_json(request, IndexRequest, 'Send no body, or {"ready": true}')
        return dataplane.registry.index(asked.ready)

    @router.post("/models/{name}/load", **described)
    async def load_model(name: str, request: Request) -> Response:
        """Load or reload a model, and an ensemble's steps.

        The parameter `config`, a string of JSON, replaces its `config.pbtxt`.
        """
        parameters = (await read_json(request, ModelRequest, _PARAMETERS_FORM)).parameters
        await dataplane.registry.load(name, config_override(parameters))
        return Response()

    @router.post("/models/{name}/unload", **described)
    async def unload_model(name: str, request: Request) -> Response:
        """Stop serving a model and the ensembles that use it. Requests that they have accepted still finish.

        With the parameter `unload_dependents`, an ensemble takes with it the steps that nothing else wants.
        """
        parameters = (await read_json(request, ModelRequest, _PARAMETERS_FORM)).parameters
        await dataplane.registry.unload(name, unload_dependents=unloads_dependents(parameters))
        return Response()

    return router
