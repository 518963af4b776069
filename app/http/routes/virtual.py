"""The routes under /v2/npu/runs."""

from typing import Any

from fastapi import APIRouter, Request, Response

from ...errors import BadRequestError
from ...virtual.limits import MAX_CHUNK_BYTES, MAX_RUNS
from ...virtual.schemas import ChunkReply, Finish, FinishReply, NewRun, RunInfo
from ...virtual.table import RunTable
from ..body import read_bytes, read_json
from ..schemas import errors, json_body

_SMALL_BYTES = 8192
_ABSENT = {404: "No such run, or it has expired."}
_CALL_ERRORS = _ABSENT | {400: "A malformed body or number.", 500: "The scheduling policy raised."}


def run_routes(runs: RunTable) -> APIRouter:
    """The routes that create, feed, finish and delete virtual-clock runs."""
    router = APIRouter(prefix="/v2/npu/runs", tags=["Virtual clock"])
    creating: dict[str, Any] = {
        "responses": errors(
            {400: "A bad config.", 409: "The id has another config.", 429: f"There are {MAX_RUNS} already."}
        ),
        "openapi_extra": json_body(NewRun, {"id": "example", "config": {"policy": "prema"}}),
    }

    @router.post("", **creating)
    async def create_run(request: Request) -> RunInfo:
        """Start an engine of its own, which never waits on the wall clock or touches live traffic."""
        advice = 'Send, say, {"id": "mine", "config": {"policy": "fcfs"}}'
        return runs.create(await read_json(request, NewRun, advice, _SMALL_BYTES))

    @router.get("")
    async def list_runs() -> list[RunInfo]:
        """The runs that exist. Listing them does not put off their expiry."""
        return runs.list_runs()

    @router.post(
        "/{run}/chunks/{chunk}",
        response_model=ChunkReply,
        responses=errors(_CALL_ERRORS | {409: "A gap, a number used before, or a finished or full run."}),
    )
    async def post_chunk(run: str, chunk: str, request: Request) -> Response:
        """Add arrivals, and get the requests that have ended. Chunks count from 0; a repeat is harmless."""
        body = await read_bytes(request, "Send fewer requests in each chunk", MAX_CHUNK_BYTES)
        if not (chunk.isascii() and chunk.isdigit() and len(chunk) < 19):
            raise BadRequestError(f"Chunks are numbered 0, 1, 2 and so on, not '{chunk[:40]}'.")
        return Response(await runs.call(run, "chunk", int(chunk), body), media_type="application/json")

    @router.post(
        "/{run}/finish",
        response_model=FinishReply,
        responses=errors(_CALL_ERRORS),
        openapi_extra=json_body(Finish, {"page": 0}),
    )
    async def finish_run(run: str, request: Request) -> Response:
        """Run until nothing is left, and get a page of the remaining results. Any page may be asked again."""
        asked = await read_json(request, Finish, 'Send no body, or {"page": 1}', _SMALL_BYTES)
        return Response(await runs.call(run, "finish", asked.page), media_type="application/json")

    @router.get("/{run}", responses=errors(_ABSENT))
    async def run_info(run: str) -> RunInfo:
        """A run's whole configuration. Like any call to a run, this puts off its expiry."""
        return runs.info(run)

    @router.delete("/{run}", response_class=Response)
    async def delete_run(run: str) -> Response:
        """Free a run. Harmless if it has gone."""
        runs.delete(run)
        return Response()

    return router
