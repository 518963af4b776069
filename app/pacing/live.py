"""The engine, driven by a clock.

Three rules make a live run repeatable offline and its replies never early:
- arrivals are strictly increasing virtual nanoseconds;
- the engine is never taken past the clock, so no arrival is behind it;
- a result or a response is handed back only by advancing the engine to the clock's time.
"""

from __future__ import annotations

import asyncio
import contextlib
import logging
import math
import time
from collections import Counter
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from npu_sim import Engine, PolicyError

from ..errors import ConflictError, ServingError

if TYPE_CHECKING:
    from collections.abc import Callable

    from npu_sim import Job, Request, Result, SimConfig, Span, Work

    from .clock import Clock

logger = logging.getLogger(__name__)

_FAILURE_LOG_INTERVAL_S = 60  # a broken policy fails for every request, which would flood the log
_RESPONSES_AT_ONCE = 256  # a clock that never waits would run a whole stream without letting any reply out


class Ticket(NamedTuple):
    """An accepted request. `ended` gives its result, whatever its status."""

    job: Job
    arrival_ns: int
    ended: asyncio.Future[Result]
    progressed: asyncio.Event | None  # for a decoupled model: set by each response, and by the end

    async def wait_for_response(self, number: int) -> None:
        """Wait until a decoupled model has given so many responses, or the request has ended."""
        assert self.progressed is not None
        while self.job.responses_sent < number and not self.ended.done():
            self.progressed.clear()
            await self.progressed.wait()


class LiveEngine:
    """An engine whose requests arrive, and end, by a clock.

    `on_result` is told of every request once, as it ends. One that a failing scheduler lost is still pending.
    """

    def __init__(
        self,
        config: SimConfig,
        clock: Clock,
        seed: int = 0,
        on_result: Callable[[Result], None] = lambda result: None,
        on_span: Callable[[Span], None] | None = None,
        on_step: Callable[[Result], None] | None = None,
    ) -> None:
        self.config = config
        self._hardware = config.hardware
        self._clock = clock
        self._on_result = on_result
        self._new_engine = partial(
            Engine, seed=seed, on_span=on_span, on_step=on_step, on_response=self._responded
        )
        self._engine = self._new_engine(config)
        self._loop = asyncio.get_running_loop()
        self._waiting: dict[Job, Ticket] = {}
        self._latest_ns = 0
        self._catch_up_queued = self._timings_stale = False
        self._earlier_usage = [Counter[str]() for _ in range(config.npus)]  # of engines since replaced
        self._stalled_until_cycle: dict[int, int] = {}
        self.costs = self._engine.costs
        self.arrivals = self.failures = self._responses = 0
        self._logged_s = -math.inf
        self._broken = False  # the engine failed, and no new one could be made

    @property
    def unfinished(self) -> int:
        """The number of accepted requests that have yet to end."""
        return len(self._waiting)

    @property
    def latest_ns(self) -> int:
        """The virtual time to which the engine has been brought."""
        return self._latest_ns

    def work_for(self, request: Request) -> Work:
        """The work that a request would be given if it arrived next."""
        return self._engine.work_for(request, self.arrivals)

    def submit(self, request: Request) -> Ticket:
        """Accept a request as arriving now, whatever its own `arrival_ns`."""
        self._latest_ns = arrival_ns = max(self._clock.now_ns(), self._latest_ns + 1)
        try:
            if self._broken:
                self._replace_engine(self.config)
            job = self._engine.accept(request._replace(arrival_ns=arrival_ns))
        except Exception as error:
            raise self._restart(error) from error
        self.arrivals += 1
        ended, progressed = self._loop.create_future(), None
        if job.work.model.decoupled:
            progressed = event = asyncio.Event()
            ended.add_done_callback(lambda _: event.set())
        self._waiting[job] = ticket = Ticket(job, arrival_ns, ended, progressed)
        self._catch_up_soon()
        return ticket

    def cancel(self, ticket: Ticket) -> None:
        """Withdraw a request that nobody waits for. Harmless if it has ended."""
        self._advance()
        if ticket.job in self._waiting:
            try:
                self._engine.cancel(ticket.job, self._hardware.ns_to_cycles(self._latest_ns))
            except Exception as error:
                self._restart(error)
            self._catch_up_soon()

    def present_engine(self) -> Engine:
        """The engine, brought to the clock's time. It is for reading, and only until the next `await`."""
        self._advance()
        return self._engine

    def usage(self) -> tuple[int, list[Counter[str]]]:
        """The present cycle, and each NPU's totals since the server started."""
        self._advance()
        return self._engine.now_cycle, self._usage_totals()

    def stall(self, npu_index: int, duration_ms: float) -> None:
        """Stop one NPU from now, for `duration_ms` of virtual time."""
        self._advance()
        now = self._hardware.ns_to_cycles(self._latest_ns)
        cycles = max(1, self._hardware.ms_to_cycles(duration_ms))
        self._engine.stall(npu_index, now, cycles)
        self._stalled_until_cycle[npu_index] = max(now + cycles, self._stalled_until_cycle.get(npu_index, 0))
        self._catch_up_soon()

    def switch(self, config: SimConfig) -> None:
        """Schedule by `config` from now on. One policy's queue means nothing to another, so it must be empty."""
        self._advance()
        if self._waiting:
            raise ConflictError(
                f"The scheduler was not switched: {len(self._waiting)} accepted request(s) have yet to finish. "
                "Pause the load and try again."
            )
        self._replace_engine(config)

    def forget_timings(self) -> None:
        """Drop the remembered timings, which keep unloaded models alive.

        Unfinished requests may add more, so they are dropped again once the engine is idle.
        """
        self._engine.forget_timings()
        self._timings_stale = bool(self._waiting)

    def abandon(self, error: ServingError) -> None:
        """Fail every request that is not yet due."""
        self._advance()
        self._drop_all(error)

    def close(self) -> None:
        """Release the clock."""
        self._clock.close()

    def _responded(self, job: Job) -> None:
        self._responses += 1
        ticket = self._waiting.get(job)
        if ticket is not None and ticket.progressed is not None:
            ticket.progressed.set()

    def _catch_up_soon(self) -> None:
        # Waiting one turn of the loop lets the requests that were read in this turn meet in the queue.
        if not self._catch_up_queued:
            self._catch_up_queued = True
            self._loop.call_soon(self._catch_up)

    def _catch_up(self) -> None:
        """Run every event that is due, and leave the clock to call again for the next."""
        self._catch_up_queued = False
        pause_at = self._responses + _RESPONSES_AT_ONCE
        while True:
            event_cycle = self._advance()
            if event_cycle is None or not self._engine.unfinished:
                if self._timings_stale:
                    self.forget_timings()
                return
            if self._responses >= pause_at:
                self._catch_up_soon()
                return
            # The extra nanosecond outweighs the rounding, at any frequency.
            if not self._clock.reach(self._hardware.cycles_to_ns(event_cycle) + 1, self._catch_up):
                return

    def _advance(self) -> int | None:
        """Bring the engine to the clock's time, and return the cycle of its next event."""
        self._latest_ns = max(self._clock.now_ns(), self._latest_ns)
        if self._broken:
            return None
        try:
            for job in self._engine.advance(self._hardware.ns_to_cycles(self._latest_ns)):
                ended, result = self._waiting.pop(job).ended, self._engine.result(job)
                self._on_result(result)
                if not ended.done():
                    ended.set_result(result)
            return self._engine.next_event_cycle()
        except Exception as error:
            self._restart(error)
            return None

    def _restart(self, error: Exception) -> ServingError:
        """Fail every unfinished request, so that none hangs, and start a new engine.

        The old one's state is unknown after an exception.
        """
        message = f"The scheduler failed, and its unfinished requests were dropped: {error}"
        self.failures += 1
        if time.monotonic() - self._logged_s >= _FAILURE_LOG_INTERVAL_S:
            self._logged_s = time.monotonic()
            logger.error(
                "%s (failure %d; at most one is logged each minute)",
                " ".join(message.split()),
                self.failures,
                exc_info=None if isinstance(error, PolicyError) else error,
            )
        self._drop_all(ServingError(message))
        return ServingError(message)

    def _drop_all(self, error: ServingError) -> None:
        for job, _, ended, _ in self._waiting.values():
            self._on_result(self._engine.result(job))
            if not ended.done():
                # Each gets its own, because a shared exception's traceback would grow with every raise.
                ended.set_exception(type(error)(*error.args))
        self._waiting.clear()
        self._broken = True
        with contextlib.suppress(PolicyError):  # the next request tries again, and reports it
            self._replace_engine(self.config)

    def _replace_engine(self, config: SimConfig) -> None:
        engine = self._new_engine(config, first_id=self.arrivals)
        now = self._hardware.ns_to_cycles(self._latest_ns)
        for npu_index, until_cycle in self._stalled_until_cycle.items():
            if until_cycle > now:
                engine.stall(npu_index, now, until_cycle - now)
        self._earlier_usage = self._usage_totals()
        self.config, self._engine, self.costs = config, engine, engine.costs
        self._broken = False

    def _usage_totals(self) -> list[Counter[str]]:
        return [
            earlier
            + Counter(
                busy_cycles=npu.busy_cycles,
                switch_cycles=npu.usage.switch_cycles,
                killed_cycles=npu.usage.killed_cycles,
                checkpoints=npu.usage.checkpoints,
                kills=npu.usage.kills,
            )
            for earlier, npu in zip(self._earlier_usage, self._engine.npu_reports(), strict=True)
        ]
