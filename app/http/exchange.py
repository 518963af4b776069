"""What the inference routes share: one request's connection, and the ways to answer on it."""

import asyncio
import contextlib
from collections.abc import Iterator

import orjson
from starlette.types import Receive, Scope, Send

from ..dataplane.inference import Inference
from ..dataplane.service import DataPlane
from ..errors import STOPPED, QueueError, RefusedError, ServingError, UnavailableError, UnknownEncodingError

Headers = list[tuple[bytes, bytes]]

JSON = (b"content-type", b"application/json")


class Exchange:
    """One HTTP request to a model, and its reply."""

    __slots__ = ("headers", "model_name", "receive", "send", "version")

    def __init__(
        self, model_name: str, version: str | None, scope: Scope, receive: Receive, send: Send
    ) -> None:
        self.model_name = model_name
        self.version = version
        self.headers: dict[bytes, bytes] = dict(scope["headers"])
        self.receive = receive
        self.send = send

    async def reply(self, status: int, headers: Headers, body: bytes) -> None:
        """Send a whole reply."""
        headers.append((b"content-length", b"%d" % len(body)))
        await self.send({"type": "http.response.start", "status": status, "headers": headers})
        await self.send({"type": "http.response.body", "body": body})

    async def wait(self, dataplane: DataPlane, inference: Inference) -> None:
        """Wait until the reply may leave. A hang-up meanwhile cancels the request."""
        # At full speed one turn of the loop is enough, which saves a task for each request.
        await asyncio.sleep(0)
        if not inference.ticket.ended.done() or inference.delay_s:
            with self.watching(dataplane, inference):
                await dataplane.wait(inference)

    @contextlib.contextmanager
    def watching(self, dataplane: DataPlane, inference: Inference) -> Iterator[asyncio.Task[None]]:
        """Cancel the request if its client hangs up during the block. The task is done once it has."""
        watcher = asyncio.create_task(self._cancel_on_hang_up(dataplane, inference))
        try:
            yield watcher
        except asyncio.CancelledError:
            raise UnavailableError(STOPPED) from None
        finally:
            watcher.cancel()

    async def _cancel_on_hang_up(self, dataplane: DataPlane, inference: Inference) -> None:
        while (await self.receive())["type"] != "http.disconnect":
            pass
        dataplane.engine.cancel(inference.ticket)


def error_json(error: ServingError) -> bytes:
    """The body of an error reply."""
    return orjson.dumps({"error": str(error)})


def error_headers(error: ServingError) -> Headers:
    """The headers that say more about an error."""
    if isinstance(error, QueueError | RefusedError):
        return [(b"prema-arrival-ns", b"%d" % error.arrival_ns)]
    if isinstance(error, UnknownEncodingError):
        return [(b"accept-encoding", b"gzip, deflate")]
    return []
