"""The HTTP application: its routes, its one form of error, and /docs."""

from typing import Any

from fastapi import APIRouter, FastAPI, Request, Response
from fastapi.responses import JSONResponse, PlainTextResponse
from fastapi_offline import FastAPIOffline
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from npu_sim.parts import builtin_models

from ..dashboard.routes import dashboard_routes
from ..dataplane.metadata import server_metadata
from ..dataplane.service import DataPlane
from ..errors import ServingError
from ..virtual.table import RunTable
from .body import BodyReader
from .connections import Transfers
from .inference_routes import InferenceRoutes
from .openapi import describe
from .origins import OriginGuard
from .prometheus import CONTENT_TYPE, Metrics
from .restricted import RestrictedRoutes
from .routes.control import control_routes
from .routes.diagnostic import diagnostic_routes
from .routes.npu import npu_routes
from .routes.repository import repository_routes
from .routes.triton import triton_routes
from .routes.virtual import run_routes


def create_app(
    dataplane: DataPlane, runs: RunTable, transfers: Transfers, metrics_port: int | None = None
) -> ASGIApp:
    """Build the HTTP application. Requests that come in on `metrics_port` reach /metrics and nothing else."""
    app = FastAPIOffline(
        title="prema",
        version=server_metadata()["version"],
        description="Triton's v2 inference protocol in front of a simulated, preemptible NPU. "
        "Timings come from a model of the hardware, and outputs are made up.",
        redoc_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
        # Swagger UI would otherwise send the document's address to an online validator.
        swagger_ui_parameters={"tryItOutEnabled": True, "validatorUrl": None},
        exception_handlers={
            ServingError: _serving_error,
            HTTPException: _routing_error,
            ClientDisconnect: _nobody_listening,
        },
    )
    for routes in (triton_routes, repository_routes, diagnostic_routes, control_routes):
        app.include_router(routes(dataplane))
    app.include_router(npu_routes(dataplane, runs))
    app.include_router(run_routes(runs))
    app.include_router(dashboard_routes(dataplane))

    def document() -> dict[str, Any]:
        # Models come and go, and there may be none.
        return describe(app, list(dataplane.registry.models()) or builtin_models().values())

    app.openapi = document  # type: ignore[method-assign]
    app.state.body_reader = reader = BodyReader(dataplane.settings.max_upload_bytes)
    everything: ASGIApp = InferenceRoutes(dataplane, reader, transfers, app)
    if dataplane.settings.http_restrictions:
        everything = RestrictedRoutes(everything, dataplane.settings.http_restrictions)
    if not dataplane.settings.allow_metrics:
        return OriginGuard(everything, dataplane.settings)
    metrics = _metrics_route(dataplane)
    app.include_router(metrics)
    metrics_only = FastAPI(openapi_url=None, exception_handlers={HTTPException: _routing_error})
    metrics_only.include_router(metrics)

    async def by_port(scope: Scope, receive: Receive, send: Send) -> None:
        chosen = metrics_only if scope["server"][1] == metrics_port else everything
        await chosen(scope, receive, send)

    return OriginGuard(everything if metrics_port is None else by_port, dataplane.settings)


async def warm_up(app: ASGIApp) -> None:
    """Send the application two requests before any client does.

    FastAPI builds its routes when a request first passes them, which would hold up live replies.
    """

    async def receive() -> Message:
        return {"type": "http.request"}

    async def send(message: Message) -> None:
        """Discard the reply."""

    for path in ("/v2", "/matches/no/route"):
        scope: dict[str, Any] = {
            "type": "http",
            "method": "GET",
            "path": path,
            "headers": [],
            "query_string": b"",
        }
        await app(scope | {"server": ("", 0)}, receive, send)


def _metrics_route(dataplane: DataPlane) -> APIRouter:
    router, metrics = APIRouter(tags=["Monitoring"]), Metrics(dataplane)

    @router.get("/metrics", response_class=PlainTextResponse)
    async def prometheus_metrics() -> Response:
        """Triton's metrics and the simulator's, in Prometheus's text format."""
        return Response(metrics.render(), media_type=CONTENT_TYPE)

    return router


async def _serving_error(request: Request, error: ServingError) -> Response:
    return JSONResponse({"error": str(error)}, error.status)


async def _routing_error(request: Request, error: HTTPException) -> Response:
    return JSONResponse({"error": error.detail}, error.status_code, error.headers)


async def _nobody_listening(request: Request, error: ClientDisconnect) -> Response:
    return Response(status_code=400)
