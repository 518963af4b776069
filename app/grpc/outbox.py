"""Limits on the gRPC replies that clients have yet to read, in memory and in time."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator
from dataclasses import dataclass

from ..plane.limits import MAX_UNSENT_BYTES, MAX_UNSENT_SMALL_BYTES
from ..plane.service import DataPlane
from .disconnect import disconnect
from .wire import Context

logger = logging.getLogger(__name__)

_POLL_S = 0.01
_COPIES = 2  # of a reply that is leaving: ours and gRPC's


class Lane:
    """The unread replies of one class of size. Large ones have their own, so small ones never wait for them."""

    def __init__(self, limit_bytes: int) -> None:
        self.limit_bytes = limit_bytes
        self.held_bytes = 0
        self.turn = asyncio.Lock()

    def has_room(self, size_bytes: int = 0) -> bool:
        """A reply that is larger than the limit leaves alone."""
        return not self.held_bytes or self.held_bytes + _COPIES * size_bytes <= self.limit_bytes


@dataclass(slots=True)
class _Leaving:
    lane: Lane
    held_bytes: int
    patience_s: float


class Outbox:
    """Each reply from when it is handed to gRPC until it has left. A call has one such at a time."""

    def __init__(self, plane: DataPlane) -> None:
        self.small, self.large = Lane(MAX_UNSENT_SMALL_BYTES), Lane(MAX_UNSENT_BYTES)
        self._plane = plane
        self._timeout_s = plane.settings.transfer_timeout_s
        self._leaving: dict[Context, _Leaving] = {}

    @property
    def busy(self) -> bool:
        return bool(self._leaving)

    @contextlib.asynccontextmanager
    async def room(self, lane: Lane, size_bytes: int) -> AsyncIterator[None]:
        """Wait until a reply may be made. Meanwhile its request counts as pending, which bounds the queue."""
        with self._plane.holding_back():
            async with lane.turn:
                while not lane.has_room(size_bytes):
                    await asyncio.sleep(_POLL_S)
                yield

    def add(self, context: Context, lane: Lane, wire: bytes) -> None:
        self._leaving[context] = _Leaving(lane, _COPIES * len(wire), self._timeout_s)
        lane.held_bytes += _COPIES * len(wire)

    def add_last(self, context: Context, lane: Lane, wire: bytes) -> bytes:
        """For the reply that a unary call returns, which has left when the call's task ends."""
        task = asyncio.current_task()
        assert task is not None
        self.add(context, lane, wire)
        task.add_done_callback(lambda _: self.remove(context))
        return wire

    def remove(self, context: Context) -> None:
        reply = self._leaving.pop(context)
        reply.lane.held_bytes -= reply.held_bytes

    def sweep(self, step_s: float, port: int) -> None:
        """Time is counted in sweeps, so a pause of the server is not held against its clients."""
        stalled = set()
        for context, reply in self._leaving.items():
            reply.patience_s -= step_s
            if reply.patience_s < 0:
                reply.patience_s = self._timeout_s
                stalled.add(context.peer())
        if stalled:
            logger.warning(
                "Closing %d gRPC connection(s) that left a reply unread for %g s. "
                "Read replies as they come, or raise --transfer-timeout-secs.",
                len(stalled),
                self._timeout_s,
            )
            asyncio.get_running_loop().run_in_executor(None, disconnect, stalled, port)
