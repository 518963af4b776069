"""The open loop: each request leaves at its own absolute time, whatever has become of the others.

The one exception is a request that must arrive after another. HTTP's connections can overtake each other, and only
a reply proves that a request has arrived, so it waits for that.

Times are `perf_counter`'s, because on Windows `monotonic` steps by 15.6 ms.
"""

import asyncio
import contextlib
import gc
import threading
import time
from collections.abc import Callable, Coroutine, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import httpx
from httpx_aiohttp import AiohttpTransport

from loadgen.remote.collector import no_full_collections
from loadgen.signals import interruptible

# Below uvicorn's 5 s, so that a connection is never reused just as the server closes it.
_KEEP_ALIVE_S = 2.0
_SENDS_BETWEEN_YIELDS = 16
_SENDS_BETWEEN_COLLECTIONS = 10_000
_FEW_IN_FLIGHT = 200
_STOP_CHECK_S = 0.05


class Reply(NamedTuple):
    """What came back for one request, and when.

    `sent_ns` and `ended_ns` count from the intended send. `response` is None after a failure.
    """

    sent_ns: int
    ended_ns: int
    response: httpx.Response | None
    failure: BaseException | None


class Sender:
    """Sends through httpx on aiohttp's connection pool: httpx's own scans every connection for each request."""

    def __init__(
        self,
        build: Callable[[int], httpx.Request],
        on_reply: Callable[[int, Reply], None],
        connections: int | None,
        timeout_s: float | None,
        follows: Callable[[int], int] = lambda row: -1,
    ) -> None:
        """`follows` gives the earlier row that a row must arrive after, or -1."""
        self._follows = follows
        self._unanswered: dict[int, asyncio.Task[None]] = {}
        self.held_rows: list[int] = []  # those that were due before the row they follow was answered
        self._build = build
        self._on_reply = on_reply
        self._timeout_s = timeout_s
        self._slots = asyncio.Semaphore(connections) if connections else contextlib.nullcontext()
        limits = httpx.Limits(max_connections=None, keepalive_expiry=_KEEP_ALIVE_S)
        self._transport = AiohttpTransport(limits=limits)
        self._in_flight: set[asyncio.Task[None]] = set()
        self._schedule: asyncio.Task[None] | None = None
        self._crash: BaseException | None = None
        self._stop_wanted = threading.Event()
        self.interrupted = False

    def run(self, offsets_ns: Iterable[int]) -> None:
        """Send row N at the Nth offset from now. A KeyboardInterrupt ends it early, and sets `interrupted`.

        The event loop has a thread of its own, so it leaves the caller's loop and signal handlers alone.
        """
        with no_full_collections(), ThreadPoolExecutor(1, "prema-sender") as thread:
            sending = thread.submit(_run_loop, self._run(offsets_ns))
            try:
                with interruptible():
                    while not sending.done():
                        wait([sending], _STOP_CHECK_S)  # on Windows, Ctrl-C does not end a wait
            except KeyboardInterrupt:
                self.interrupted = True
            finally:
                self._stop_wanted.set()
        sending.result()

    def stop_sending(self) -> None:
        """Send no more requests. Those in flight still get their replies."""
        if self._schedule is not None:
            self._schedule.cancel()

    async def _run(self, offsets_ns: Iterable[int]) -> None:
        async with self._transport:
            self._schedule = asyncio.create_task(self._send_all(offsets_ns))
            self._schedule.add_done_callback(self._task_ended)
            watch = asyncio.create_task(self._abandon_when_wanted())
            await asyncio.wait([self._schedule])
            if self._in_flight:
                await asyncio.wait(self._in_flight)
            watch.cancel()
        if self._crash:
            raise self._crash

    async def _abandon_when_wanted(self) -> None:
        while not self._stop_wanted.is_set():
            await asyncio.sleep(_STOP_CHECK_S)
        self._abandon()

    def _abandon(self) -> None:
        self.stop_sending()
        for task in self._in_flight:
            task.cancel()

    def _task_ended(self, task: asyncio.Task[None]) -> None:
        self._in_flight.discard(task)
        if not task.cancelled() and task.exception():
            self._crash = task.exception()
            self._abandon()

    async def _send_all(self, offsets_ns: Iterable[int]) -> None:
        start_ns, next_collection_row = time.perf_counter_ns(), _SENDS_BETWEEN_COLLECTIONS
        for row, offset_ns in enumerate(offsets_ns):
            due_ns = start_ns + offset_ns
            if not row % _SENDS_BETWEEN_YIELDS:
                await asyncio.sleep(0)  # when behind, replies and Ctrl-C must still be heard
            if row >= next_collection_row and len(self._in_flight) < _FEW_IN_FLIGHT:
                next_collection_row = row + _SENDS_BETWEEN_COLLECTIONS
                gc.collect()
            # uvloop counts in whole milliseconds, and may wake early.
            while time.perf_counter_ns() < due_ns:
                await asyncio.sleep(max((due_ns - time.perf_counter_ns()) / 1e9, 0.001))
            task = asyncio.create_task(self._send(row, due_ns))
            self._in_flight.add(task)
            self._unanswered[row] = task
            task.add_done_callback(self._task_ended)

    async def _send(self, row: int, due_ns: int) -> None:
        earlier = self._unanswered.get(self._follows(row))
        if earlier is not None:
            self.held_rows.append(row)
            await asyncio.wait([earlier])
        async with self._slots:
            request = self._build(row)
            sent_ns = time.perf_counter_ns() - due_ns
            response: httpx.Response | None = None
            failure: BaseException | None = None
            try:
                async with asyncio.timeout(self._timeout_s):
                    response = await self._transport.handle_async_request(request)
                    await response.aread()
            except (
                Exception,
                asyncio.CancelledError,
            ) as error:  # the transport lets some of aiohttp's through
                response, failure = None, error
        del self._unanswered[row]
        self._on_reply(row, Reply(sent_ns, time.perf_counter_ns() - due_ns, response, failure))


def _run_loop(main: Coroutine[Any, Any, None]) -> None:
    try:
        from uvloop import run
    except ImportError:
        from asyncio import run  # type: ignore[assignment]
    run(main)
