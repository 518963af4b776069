"""Routes that change how the server behaves. Each change needs --allow-control."""

from typing import Annotated, Any

from fastapi import APIRouter, Depends, Request
from pydantic import BaseModel, Field

from ...dataplane.service import DataPlane
from ...errors import BadRequestError, ForbiddenError
from ...faults import MAX_FAULT_MS, FaultInjector, Faults
from .. import schemas
from ..body import read_json

_MAX_BYTES = 4096
_Share = Annotated[float, Field(ge=0, le=1)]


class FaultSettings(BaseModel, strict=True, extra="forbid", allow_inf_nan=False):
    """The failures and delays that are injected into requests."""

    error_rate: _Share = Field(0, description="The share of requests that get a 503.")
    delay_ms: float = Field(0, ge=0, le=MAX_FAULT_MS, description="Added to replies, on the wall clock.")
    delay_rate: _Share = Field(1, description="The share of replies that are delayed.")
    seed: int | None = Field(None, description="Default: the server's.")


class Stall(BaseModel, strict=True, extra="forbid", allow_inf_nan=False):
    """A time for which one NPU, or all of them, runs nothing."""

    duration_ms: float = Field(gt=0, le=MAX_FAULT_MS, description="In virtual time.")
    npu: int | None = Field(None, ge=0, description="Default: all.")


class Scheduler(BaseModel, strict=True, extra="forbid"):
    """A scheduling policy and a preemption mechanism. One that is left out stays as it is."""

    policy: str | None = Field(None, description="A built-in one, or the one that the server started with.")
    mechanism: str | None = None


def control_routes(dataplane: DataPlane) -> APIRouter:
    """The routes that inject faults, stall NPUs and switch the scheduler."""
    router = APIRouter(prefix="/v2/npu", tags=["Control"])

    async def require_control() -> None:
        if not dataplane.settings.allow_control:
            raise ForbiddenError("This route changes the server's state: start it with --allow-control.")

    def guarded(schema: type[BaseModel], example: dict[str, Any], conflict: str = "") -> dict[str, Any]:
        errors = {400: "A malformed body.", 403: "The server was not started with --allow-control."}
        return {
            "dependencies": [Depends(require_control)],
            "responses": schemas.errors(errors | ({409: conflict} if conflict else {})),
            "openapi_extra": schemas.json_body(schema, example),
        }

    @router.get("/faults")
    async def faults() -> FaultSettings:
        """The faults being injected."""
        return FaultSettings(**dataplane.injector.faults._asdict(), seed=dataplane.injector.seed)

    @router.post("/faults", **guarded(FaultSettings, {"error_rate": 0, "delay_ms": 5}))
    async def set_faults(request: Request) -> FaultSettings:
        """Replace the injected faults, and start their draws afresh. `{}` turns them off."""
        advice = "Give any of error_rate, delay_ms, delay_rate and seed"
        asked = await read_json(request, FaultSettings, advice, _MAX_BYTES)
        seed = dataplane.settings.seed if asked.seed is None else asked.seed
        dataplane.injector = FaultInjector(Faults(asked.error_rate, asked.delay_ms, asked.delay_rate), seed)
        return await faults()

    @router.post("/stall", **guarded(Stall, {"duration_ms": 100}))
    async def stall(request: Request) -> Stall:
        """Stop an NPU for a time. Requests queue meanwhile, and their time-outs run."""
        asked = await read_json(request, Stall, 'Send, say, {"duration_ms": 100}', _MAX_BYTES)
        count = dataplane.engine.config.npus
        if asked.npu is not None and asked.npu >= count:
            raise BadRequestError(
                f"There is no NPU {asked.npu}: give 0 to {count - 1}, or leave it out for all."
            )
        for index in range(count) if asked.npu is None else [asked.npu]:
            dataplane.engine.stall(index, asked.duration_ms)
        return asked

    @router.post(
        "/scheduler",
        **guarded(
            Scheduler, {"policy": "prema"}, "Requests have yet to finish, or `triton` would not load a model."
        ),
    )
    async def switch_scheduler(request: Request) -> Scheduler:
        """Switch the policy, the mechanism or both, while no request is unfinished."""
        asked = await read_json(request, Scheduler, "Give policy, mechanism or both", _MAX_BYTES)
        async with dataplane.registry.between_changes():
            dataplane.switch_scheduler(asked.policy, asked.mechanism)
        await dataplane.registry.load_refused()
        return Scheduler(
            policy=dataplane.engine.config.policy_name, mechanism=dataplane.engine.config.mechanism
        )

    return router
