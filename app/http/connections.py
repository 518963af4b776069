"""Limits on connections: requests that never finish arriving, and replies that nobody reads.

Only a connection that is part-way through a request or a reply is watched, so the others cost nothing.
"""

from __future__ import annotations

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator
from http import HTTPStatus
from typing import Any

import orjson
from uvicorn.protocols.http.httptools_impl import RequestResponseCycle

from ..limits import (
    MAX_HEAD_BYTES,
    MAX_PIPELINED,
    MAX_READ_AHEAD_BYTES,
    MAX_UNSENT_BYTES,
    MAX_UNSENT_SMALL_BYTES,
    SLOWEST_BYTES_PER_S,
    SMALL_REPLY_BYTES,
    STALLED_AFTER_S,
)
from .upgrades import UpgradeDecliningProtocol

logger = logging.getLogger(__name__)

_POLL_S = 0.01
_MAX_READ_AHEAD_REQUESTS = 1_000


class Transfers:
    """The requests that are still arriving and the replies that are still leaving, over all connections.

    Each transfer has some seconds of patience. Time uses them up, and bytes moved win them back.
    """

    def __init__(self, timeout_s: float) -> None:
        self.timeout_s = timeout_s
        self.arriving: dict[Connection, float] = {}
        self.leaving: dict[Connection, tuple[float, int]] = {}  # also the bytes unsent at the last sweep
        self.read_ahead_bytes = 0
        self._small_turn, self._large_turn = asyncio.Lock(), asyncio.Lock()

    @property
    def unfinished_bodies(self) -> int:
        """The number of handlers that only wait for the rest of their request."""
        return sum(1 for connection in self.arriving if not connection.in_head)

    def topped_up(self, patience_s: float, moved_bytes: int) -> float:
        """A transfer's patience once it has moved `moved_bytes` more."""
        return min(patience_s + moved_bytes / SLOWEST_BYTES_PER_S, self.timeout_s)

    def sweep(self, step_s: float) -> None:
        """Let `step_s` pass, and end the transfers that have run out of patience.

        Time is counted in sweeps, so a pause of the server is not held against its clients.
        """
        for connection in list(self.arriving):
            if not (connection.flow.read_paused or connection.pipeline):
                self.arriving[connection] -= step_s
            if self.arriving[connection] < 0:
                connection.refuse(
                    408,
                    f"the request did not finish arriving within {self.timeout_s:g} s. "
                    "Check its Content-Length, or raise --transfer-timeout-secs",
                )
        for connection, (patience_s, before_bytes) in list(self.leaving.items()):
            unsent_bytes = connection.transport.get_write_buffer_size()
            patience_s = self.topped_up(patience_s, max(before_bytes - unsent_bytes, 0)) - step_s
            self.leaving[connection] = patience_s, unsent_bytes
            if patience_s < 0:
                connection.transport.abort()

    def end_all(self) -> None:
        """End every unfinished transfer, because the server is stopping."""
        for connection in list(self.arriving):
            connection.refuse(503, "The server stopped before the request had arrived")
        for connection in list(self.leaving):
            connection.transport.abort()

    @contextlib.asynccontextmanager
    async def room_for_large_reply(self, size_bytes: int) -> AsyncIterator[None]:
        """Wait for a turn to make a large reply.

        They are made one at a time, and only as fast as clients read them. The smallest have a queue and a
        limit of their own, which a few huge replies cannot fill.
        """
        small = size_bytes <= SMALL_REPLY_BYTES
        async with self._small_turn if small else self._large_turn:
            while self._is_full(small):
                self._close_worst_reader()
                await asyncio.sleep(_POLL_S)
            yield

    def _is_full(self, small: bool) -> bool:
        unsent = (each.transport.get_write_buffer_size() for each in self.leaving)
        if small:
            return sum(min(size_bytes, SMALL_REPLY_BYTES) for size_bytes in unsent) > MAX_UNSENT_SMALL_BYTES
        return sum(unsent) > MAX_UNSENT_BYTES

    def _close_worst_reader(self) -> None:
        """Of the connections that have stopped reading, close the one that holds the most."""
        stalled = {
            connection: unsent_bytes
            for connection, (patience_s, unsent_bytes) in self.leaving.items()
            if self.timeout_s - patience_s > STALLED_AFTER_S
        }
        if stalled:
            logger.warning(
                "Closing the HTTP connection with the largest unread reply, since others need the room. "
                "Read replies as they come."
            )
            worst = max(stalled, key=lambda connection: stalled[connection])
            del self.leaving[worst]
            worst.transport.abort()


class Connection(UpgradeDecliningProtocol):
    """One HTTP connection, held to the limits."""

    def __init__(self, transfers: Transfers, **uvicorn_arguments: Any) -> None:
        super().__init__(**uvicorn_arguments)
        self._transfers = transfers
        self._unfinished: object = None  # the scope of the request that is part-way here
        self._head_bytes = 0
        # `cycle` is the latest request to arrive. With pipelining, an earlier one is being answered.
        self._answering: RequestResponseCycle | None = None
        self._read_ahead_bytes = 0

    @property
    def in_head(self) -> bool:
        """Whether a request's line or headers are still arriving."""
        return self.scope is not None and (self.cycle is None or self.cycle.scope is not self.scope)

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        """Start the idle timer, which uvicorn starts only after a first reply."""
        super().connection_made(transport)
        self._close_if_left_idle()

    def connection_lost(self, exc: Exception | None) -> None:
        """Forget the connection's transfers, and tell its handler that the client has gone."""
        self._stop_watching()
        self._transfers.leaving.pop(self, None)
        self._unset_keepalive_if_required()  # after a reset, uvicorn's timer would hold us for an hour
        self._hang_up()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        """Parse `data`, and watch any request that it leaves unfinished."""
        body_bytes = len(self.cycle.body) if self._unfinished and self.cycle else 0
        before = self.cycle
        super().data_received(data)
        cycle = self.cycle
        if (
            cycle is not before
            and cycle.scope is self.scope
            and not (cycle.more_body or self._unfinished or self.pipeline)
        ):
            return  # a whole request in one read, as most are
        if self.pipeline:
            self._read_ahead(len(data))
        if len(self.pipeline) > MAX_PIPELINED:
            self._hang_up()
            self.transport.abort()  # an error now would pass for the reply to an earlier request
        elif self.in_head:
            self._watch(len(data), is_head=True)
        elif cycle is None or cycle.response_complete:  # blank lines, or the rest of a refused body
            self._stop_watching()
            self._close_if_left_idle()
        elif cycle.more_body:
            self._watch(len(data), is_head=len(cycle.body) == body_bytes)  # trailers are headers too
        elif self._unfinished:
            self._stop_watching()

    def on_headers_complete(self) -> None:
        """Note the request as the one being answered, unless it waits behind another."""
        super().on_headers_complete()
        if not self.pipeline:
            self._answering = self.cycle

    def on_response_complete(self) -> None:
        """Move on to the next pipelined request, if any."""
        if self.pipeline:
            self._answering = self.pipeline[-1][0]
        elif self._read_ahead_bytes:
            self._forget_read_ahead()
        if self._unfinished and self.cycle.response_complete and not self.in_head:
            self._stop_watching()
        super().on_response_complete()

    def pause_writing(self) -> None:
        """Start watching a reply that the client has yet to read."""
        super().pause_writing()
        self._transfers.leaving[self] = self._transfers.timeout_s, self.transport.get_write_buffer_size()

    def resume_writing(self) -> None:
        """Stop watching the reply, since the client has caught up."""
        super().resume_writing()
        self._transfers.leaving.pop(self, None)

    def send_400_response(self, msg: str) -> None:
        """Refuse malformed HTTP in JSON, like every other error."""
        self.refuse(
            400, "this is not a well-formed HTTP/1.1 request. gRPC has its own port, and TLS has none"
        )

    def refuse(self, status: int, message: str) -> None:
        """Send an error without going through the application, and close the connection."""
        self._stop_watching()
        if not self.transport.is_closing():
            body = orjson.dumps({"error": message})
            head = (
                f"HTTP/1.1 {status} {HTTPStatus(status).phrase}\r\ncontent-type: application/json\r\n"
                f"content-length: {len(body)}\r\nconnection: close\r\n\r\n"
            )
            self.transport.write(head.encode() + body)
            self.transport.close()
        self._hang_up()  # or a handler might answer as well

    def _hang_up(self) -> None:
        """Tell the handler that its client has gone, and drop the requests that wait behind it."""
        self.pipeline.clear()
        self._forget_read_ahead()
        if self._answering is not None and not self._answering.response_complete:
            self._answering.disconnected = True
            self._answering.message_event.set()

    def _read_ahead(self, size_bytes: int) -> None:
        """Keep reading past a pipelined request, within the limits.

        uvicorn stops reading there, but a hang-up shows only after all that was sent.
        """
        transfers = self._transfers
        self._read_ahead_bytes += size_bytes
        transfers.read_ahead_bytes += size_bytes
        if (
            transfers.read_ahead_bytes < MAX_READ_AHEAD_BYTES
            and len(self.pipeline) < _MAX_READ_AHEAD_REQUESTS
        ):
            self.flow.resume_reading()

    def _forget_read_ahead(self) -> None:
        self._transfers.read_ahead_bytes -= self._read_ahead_bytes
        self._read_ahead_bytes = 0

    def _watch(self, size_bytes: int, *, is_head: bool) -> None:
        transfers = self._transfers
        if self._unfinished is not self.scope:
            # This first read is not counted, since it may also hold the end of an earlier request.
            self._unfinished, self._head_bytes = self.scope, 0
            transfers.arriving[self] = transfers.timeout_s
            return
        transfers.arriving[self] = transfers.topped_up(transfers.arriving[self], size_bytes)
        if is_head:
            self._head_bytes += size_bytes
        if self._head_bytes > MAX_HEAD_BYTES:
            self.refuse(431, f"the URL and headers exceed the limit of {MAX_HEAD_BYTES} bytes")

    def _stop_watching(self) -> None:
        self._unfinished = None
        self._transfers.arriving.pop(self, None)

    def _close_if_left_idle(self) -> None:
        self.timeout_keep_alive_task = self.loop.call_later(
            self.timeout_keep_alive, self.timeout_keep_alive_handler
        )
