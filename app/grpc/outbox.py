"""Limits on the gRPC replies that clients have yet to read, in memory and in time."""

import asyncio
import contextlib
import logging
from collections import Counter
from collections.abc import AsyncIterator
from dataclasses import dataclass
from weakref import WeakValueDictionary

from ..dataplane.service import DataPlane
from ..limits import MAX_UNSENT_BYTES, MAX_UNSENT_SMALL_BYTES, SMALL_REPLY_BYTES, STALLED_AFTER_S
from .disconnect import disconnect
from .wire import Context

logger = logging.getLogger(__name__)

_COPIES = 2  # of a reply that is leaving: ours and gRPC's
_SHARES = 8
# gRPC does not show how much of a reply has been read, so a reader is given the time that this rate needs.
_READER_BYTES_PER_S = 16 * 2**20


class ReplyBudget:
    """A bound on the bytes of unread replies, of which each connection has a share.

    Large replies have a budget of their own, so small ones never wait for them.
    """

    def __init__(self, limit_bytes: int) -> None:
        self.limit_bytes = limit_bytes
        self.held_bytes = 0
        self.share_bytes = limit_bytes // _SHARES
        self.held_by: dict[str, int] = {}
        self.wanted: dict[str, int] = {}  # the bytes that the first reply in each connection's queue needs
        self._turns: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self._freed = asyncio.Event()

    def has_room(self, peer: str, cost_bytes: int) -> bool:
        """Whether a reply fits both its connection's share and the whole budget."""
        return self._within_share(peer, cost_bytes) and self._within_limit(cost_bytes)

    @property
    def crowded(self) -> bool:
        """Whether a reply waits for what other connections hold, and not just for its own."""
        return any(
            self._within_share(peer, cost_bytes) and not self._within_limit(cost_bytes)
            for peer, cost_bytes in self.wanted.items()
        )

    async def wait_for_room(self, peer: str, cost_bytes: int) -> None:
        """Wait until a reply fits.

        Each connection has its own queue, so a reply that fits never waits behind another client's.
        """
        async with self._turns.setdefault(peer, asyncio.Lock()):
            self.wanted[peer] = cost_bytes
            try:
                while not self.has_room(peer, cost_bytes):
                    self._freed.clear()
                    await self._freed.wait()
            finally:
                del self.wanted[peer]

    def hold(self, peer: str, cost_bytes: int) -> None:
        """Count bytes against the budget and against the connection's share."""
        self.held_bytes += cost_bytes
        self.held_by[peer] = self.held_by.get(peer, 0) + cost_bytes

    def free(self, peer: str, cost_bytes: int) -> None:
        """Release bytes that `hold` counted, and wake the replies that wait for room."""
        self.held_bytes -= cost_bytes
        left_bytes = self.held_by.pop(peer, 0) - cost_bytes
        if left_bytes:
            self.held_by[peer] = left_bytes
        self._freed.set()

    def _within_share(self, peer: str, cost_bytes: int) -> bool:
        """A reply that is larger than a share is its connection's only one."""
        own_bytes = self.held_by.get(peer, 0)
        return not own_bytes or own_bytes + cost_bytes <= self.share_bytes

    def _within_limit(self, cost_bytes: int) -> bool:
        """A huge reply needs only a nearly empty budget: a busy one may never be quite empty."""
        return self.held_bytes <= self.share_bytes or self.held_bytes + cost_bytes <= self.limit_bytes


@dataclass(slots=True)
class _Leaving:
    budget: ReplyBudget
    peer: str
    held_bytes: int
    unread_s: float = 0.0


class Outbox:
    """Tracks each reply from when it is handed to gRPC until it has left. A call has one at a time."""

    def __init__(self, dataplane: DataPlane) -> None:
        self.small, self.large = ReplyBudget(MAX_UNSENT_SMALL_BYTES), ReplyBudget(MAX_UNSENT_BYTES)
        self._dataplane = dataplane
        self._timeout_s = dataplane.settings.transfer_timeout_s
        self._leaving: dict[Context, _Leaving] = {}

    @property
    def busy(self) -> bool:
        """Whether any reply has yet to leave."""
        return bool(self._leaving)

    def budget_for(self, size_bytes: int) -> ReplyBudget:
        """The budget that a reply of this size counts against."""
        return self.small if size_bytes <= SMALL_REPLY_BYTES else self.large

    async def wait_for_room(self, peer: str, budget: ReplyBudget, size_bytes: int) -> None:
        """Wait until a reply may be made. Meanwhile its request counts as pending, which bounds the queue."""
        if peer in budget.wanted or not budget.has_room(peer, _COPIES * size_bytes):
            with self._dataplane.holding_back():
                await budget.wait_for_room(peer, _COPIES * size_bytes)

    @contextlib.asynccontextmanager
    async def room(self, peer: str, budget: ReplyBudget, size_bytes: int) -> AsyncIterator[None]:
        """Wait for room, and keep it for a reply whose making lets others run."""
        await self.wait_for_room(peer, budget, size_bytes)
        budget.hold(peer, _COPIES * size_bytes)
        try:
            with self._dataplane.holding_back():
                yield
        finally:
            budget.free(peer, _COPIES * size_bytes)

    def add(self, context: Context, budget: ReplyBudget, wire: bytes) -> None:
        """Count a reply as unread until `remove` is called."""
        reply = self._leaving[context] = _Leaving(budget, context.peer(), _COPIES * len(wire))
        budget.hold(reply.peer, reply.held_bytes)

    def add_last(self, context: Context, budget: ReplyBudget, wire: bytes) -> bytes:
        """Count the reply that a unary call returns, which has left when the call's task ends."""
        task = asyncio.current_task()
        assert task is not None
        self.add(context, budget, wire)
        task.add_done_callback(lambda _: self.remove(context))
        return wire

    def remove(self, context: Context) -> None:
        """Stop counting a call's reply, which has left or been dropped."""
        reply = self._leaving.pop(context)
        reply.budget.free(reply.peer, reply.held_bytes)

    def sweep(self, step_s: float, port: int) -> None:
        """Let `step_s` pass, and close the connections that have left replies unread for too long.

        Time is counted in sweeps, so a pause of the server is not held against its clients.
        """
        stalled = set()
        for reply in self._leaving.values():
            reply.unread_s += step_s
            if reply.unread_s > self._timeout_s:
                reply.unread_s = 0
                stalled.add(reply.peer)
        if stalled:
            logger.warning(
                "Closing %d gRPC connection(s) that left a reply unread for %g s. "
                "Read replies as they come, or raise --transfer-timeout-secs.",
                len(stalled),
                self._timeout_s,
            )
        for budget in (self.small, self.large):
            peer = self._worst_reader(budget) if budget.crowded else None
            if peer:
                logger.warning(
                    "Closing the gRPC connection with the most unread replies, since others need the room. "
                    "Read replies as they come."
                )
                stalled.add(peer)
        if stalled:
            asyncio.get_running_loop().run_in_executor(None, disconnect, stalled, port)

    def _worst_reader(self, budget: ReplyBudget) -> str | None:
        """Of the connections that have had time to read their replies, the one that holds the most."""
        replies = [reply for reply in self._leaving.values() if reply.budget is budget]
        late = Counter[str]()
        for reply in replies:
            held_bytes = budget.held_by.get(reply.peer, 0)
            if reply.unread_s > STALLED_AFTER_S + held_bytes / _COPIES / _READER_BYTES_PER_S:
                late[reply.peer] = held_bytes
        if not late:
            return None
        [(worst, _)] = late.most_common(1)
        for reply in replies:
            if reply.peer == worst:
                reply.unread_s = 0  # closing takes a moment, and is not to be asked for at every sweep
        return worst
