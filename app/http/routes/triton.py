"""Triton's health, metadata, configuration and statistics routes."""

from typing import Any

from fastapi import APIRouter, Response

from npu_sim.parts import Model

from ...dataplane import metadata
from ...dataplane.service import DataPlane
from ...errors import BadRequestError, NotFoundError
from .. import schemas

_UNKNOWN = schemas.errors({404: "No such model or version."})
_NOT_READY = schemas.errors({400: "No such model or version.", 404: "A malformed name or version."})
_MODEL = "/v2/models/{name}"
_VERSION = _MODEL + "/versions/{version}"


def triton_routes(dataplane: DataPlane) -> APIRouter:
    """The routes for health, metadata, configuration and statistics."""
    registry = dataplane.registry
    router = APIRouter(tags=["Triton protocol"])

    def find(name: str, version: str | None = None) -> Model:
        _check_version(version)
        return registry.find(name, version)

    def ready(name: str, version: str | None = None) -> Response:
        _check_version(version)
        if not registry.is_ready(name, version):
            raise BadRequestError("Model version not ready")
        return Response()

    @router.get("/v2", response_model=schemas.ServerMetadata)
    async def server_metadata() -> dict[str, Any]:
        """The server's name, version and protocol extensions."""
        return metadata.server_metadata(dataplane.settings.server_name)

    @router.get("/v2/health/live")
    async def server_live() -> schemas.Live:
        """Answers while the process is up."""
        return schemas.Live(live=True)

    @router.get("/v2/health/ready", responses=schemas.errors({400: "Not ready."}))
    async def server_ready() -> schemas.Ready:
        """Ready unless it is stopping or, with --strict-readiness, a model failed to load."""
        if not dataplane.ready:
            why = "it is stopping" if dataplane.stopping else f"it could not load {sorted(registry.missing)}"
            raise BadRequestError(f"The server is not ready: {why}")
        return schemas.Ready(ready=True)

    @router.get("/v2/models/stats")  # before the route that would take "stats" for a name
    async def all_statistics() -> dict[str, Any]:
        """Counts and durations for every model."""
        return dataplane.statistics.report()

    @router.get(_MODEL + "/stats", responses=_NOT_READY)
    async def model_statistics(name: str) -> dict[str, Any]:
        """Counts and durations for each version of a model."""
        return dataplane.statistics.report(name)

    @router.get(_VERSION + "/stats", responses=_NOT_READY)
    async def version_statistics(name: str, version: str) -> dict[str, Any]:
        """Counts and durations for one version of a model."""
        _check_version(version)
        return dataplane.statistics.report(name, version)

    @router.get(_MODEL, response_model=schemas.ModelMetadata, responses=_UNKNOWN)
    async def model_metadata(name: str) -> dict[str, Any]:
        """A model's versions, inputs and outputs."""
        return metadata.model_metadata(find(name), registry.versions(name))

    @router.get(_VERSION, response_model=schemas.ModelMetadata, responses=_UNKNOWN)
    async def version_metadata(name: str, version: str) -> dict[str, Any]:
        """The inputs and outputs of one version of a model."""
        model = find(name, version)
        return metadata.model_metadata(model, [str(model.version)])

    @router.get(_MODEL + "/config", responses=_UNKNOWN)
    async def model_config(name: str) -> dict[str, Any]:
        """A model's configuration, with the field names of Triton's `config.pbtxt`."""
        return metadata.model_config(find(name))

    @router.get(_VERSION + "/config", responses=_UNKNOWN)
    async def version_config(name: str, version: str) -> dict[str, Any]:
        """The configuration of one version of a model."""
        return metadata.model_config(find(name, version))

    @router.get(_MODEL + "/ready", response_class=Response, responses=_NOT_READY)
    async def model_ready(name: str) -> Response:
        """An empty 200 if the model is served."""
        return ready(name)

    @router.get(_VERSION + "/ready", response_class=Response, responses=_NOT_READY)
    async def version_ready(name: str, version: str) -> Response:
        """An empty 200 if that version of the model is served."""
        return ready(name, version)

    return router


def _check_version(version: str | None) -> None:
    """To Triton, a version that is not a number makes the route itself unknown."""
    if version is not None and not (version.isascii() and version.isdigit()):
        raise NotFoundError("Not Found")
