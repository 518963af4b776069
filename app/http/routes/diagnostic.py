"""Routes that Triton's clients call in passing: logging and trace settings, and shared memory."""

from typing import Any

from fastapi import APIRouter, Request, Response
from pydantic import RootModel

from ...dataplane.service import DataPlane
from ...errors import BadRequestError
from .. import schemas
from ..body import read_json

_MAX_SETTINGS_BYTES = 4096
_ERRORS = schemas.errors({400: "An unknown model or setting, or a value of the wrong type."})
_MODEL_TRACE = "/v2/models/{name}/trace/setting"


class Settings(RootModel[dict[str, Any]]):
    """The settings to change; null clears one."""


def diagnostic_routes(dataplane: DataPlane) -> APIRouter:
    """The routes for logging settings, trace settings and shared memory."""
    router = APIRouter(tags=["Settings and shared memory"])
    diagnostics = dataplane.diagnostics
    trace_body = schemas.json_body(Settings, {"trace_rate": "1000"})

    @router.get("/v2/logging")
    async def log_settings() -> dict[str, Any]:
        """The logging settings as last set. They have no effect."""
        return diagnostics.log_settings({})

    @router.post(
        "/v2/logging", responses=_ERRORS, openapi_extra=schemas.json_body(Settings, {"log_info": True})
    )
    async def set_log_settings(request: Request) -> dict[str, Any]:
        """Record logging settings."""
        return diagnostics.log_settings(await _changes(request))

    @router.get("/v2/trace/setting")
    async def trace_settings() -> dict[str, Any]:
        """The trace settings as last set. They have no effect."""
        return diagnostics.trace_settings(None, {})

    @router.post("/v2/trace/setting", responses=_ERRORS, openapi_extra=trace_body)
    async def set_trace_settings(request: Request) -> dict[str, Any]:
        """Record trace settings."""
        return diagnostics.trace_settings(None, await _changes(request))

    @router.get(_MODEL_TRACE, responses=_ERRORS)
    async def model_trace_settings(name: str) -> dict[str, Any]:
        """One model's trace settings."""
        return diagnostics.trace_settings(name, {})

    @router.post(_MODEL_TRACE, responses=_ERRORS, openapi_extra=trace_body)
    async def set_model_trace_settings(name: str, request: Request) -> dict[str, Any]:
        """Record one model's trace settings."""
        return diagnostics.trace_settings(name, await _changes(request))

    for kind in ("system", "cuda"):
        base = f"/v2/{kind}sharedmemory"
        router.get(base + "/status", name=f"{kind}_shared_memory_status")(_no_regions)
        router.get(base + "/region/{region}/status", include_in_schema=False)(_refuse_region)
        router.post(base + "/region/{region}/register", include_in_schema=False)(_refuse_region)
        for path in ("/unregister", "/region/{region}/unregister"):
            router.post(base + path, include_in_schema=False)(_nothing_to_unregister)
    return router


async def _changes(request: Request) -> dict[str, Any]:
    return (await read_json(request, Settings, "Send a JSON object of settings", _MAX_SETTINGS_BYTES)).root


async def _no_regions() -> list[str]:
    """Always empty: shared memory is not supported."""
    return []


async def _refuse_region(region: str) -> Response:
    raise BadRequestError(
        f"shared memory is not supported, so there is no region '{region}': carry tensors in the body"
    )


async def _nothing_to_unregister() -> Response:
    return Response()
