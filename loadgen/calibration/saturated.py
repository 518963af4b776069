"""Keeps a model busy with a bounded number of requests in flight, to see how fast it really turns them over."""

import math
import statistics
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import NamedTuple

from loadgen.calibration.connection import Connection
from loadgen.calibration.counters import Counters, read_counters
from loadgen.calibration.idle import IdleProbe
from loadgen.calibration.timing import Size
from npu_sim.errors import PremaError

_WINDOWS = 8
_FEWEST_WINDOWS = 3


class Cycle(NamedTuple):
    """One execution of a model that always has work waiting."""

    batch: float
    compute_ms: float
    gap_ms: float  # for which its instance stays busy, beyond what the statistics count
    doubt_ms: float  # a gap no larger than this may be an error of measurement


class _Load:
    """Clients that each send a request as soon as their last is answered, and all stop at the first failure."""

    def __init__(self, probe: IdleProbe, size: Size) -> None:
        self._probe, self._size = probe, size
        self.stopped, self.replied = threading.Event(), threading.Event()
        self.reply_times_s: list[float] = []

    def client(self) -> None:
        with closing(Connection(self._probe.connection.server)) as connection:
            try:
                while not self.stopped.is_set():
                    if (
                        connection.infer(self._probe.model.name, self._probe.bodies.build(*self._size)).status
                        != 200
                    ):
                        break
                    self.reply_times_s.append(time.perf_counter())
                    self.replied.set()
            except PremaError:
                pass  # the caller sees that the load has stopped
        self.stopped.set()


@contextmanager
def _loaded(probe: IdleProbe, size: Size, in_flight: int) -> Iterator[_Load]:
    load = _Load(probe, size)
    threads = [threading.Thread(target=load.client, daemon=True) for _ in range(in_flight)]
    try:
        for thread in threads:
            thread.start()
        yield load
    finally:
        load.stopped.set()
    for thread in threads:  # not after Ctrl-C, which should not wait for a slow model
        thread.join()


def measure_cycle(probe: IdleProbe, size: Size, in_flight: int, seconds: float) -> Cycle | None:
    """The cycle, from the server's counters; None if the load did not keep requests waiting."""
    model, readings = probe.model, list[tuple[float, Counters]]()
    deadline = time.monotonic() + seconds
    with _loaded(probe, size, in_flight) as load:
        while not load.stopped.wait(seconds / (_WINDOWS + 1)) and time.monotonic() < deadline:
            # A reading just after a reply cuts no execution of that instance in two.
            load.replied.clear()
            load.replied.wait(seconds)
            read_s = time.perf_counter()
            counters = read_counters(probe.connection, model.name)
            if counters:
                readings.append(((read_s + time.perf_counter()) * 500, counters))
    # Each window is half the phase long. Their median is proof against one reading that came late.
    half = len(readings) // 2
    cycles = []
    for (start_ms, before), (end_ms, after) in zip(readings, readings[half:], strict=False):
        gain, window_ms = after - before, end_ms - start_ms
        if gain.executions < 4 * model.instances:
            continue
        batch = sum(each * count for each, (count, _) in gain.batches.items()) / gain.executions
        compute_ms = sum(time_ms for _, time_ms in gain.batches.values()) / gain.executions
        waiting = gain.queue_ms / window_ms
        held_for_more = model.queue_delay_ms > 0 and batch < 0.95 * model.full_batch
        # If the clients are slow to send again, the queue runs dry, and that would pass for a gap.
        not_running = in_flight - model.instances * gain.requests / gain.executions
        if waiting >= max(1.5, 0.6 * not_running) and not held_for_more:
            gap_ms = window_ms * model.instances / gain.executions - compute_ms
            # A reading may cut each other instance's execution anywhere, and is itself timed only so well.
            edges_ms = (
                compute_ms * math.sqrt(model.instances - 1) + model.instances * probe.empty_round_trip_ms
            )
            cycles.append(Cycle(batch, compute_ms, gap_ms, edges_ms / gain.executions))
    if len(cycles) < _FEWEST_WINDOWS:
        return None
    typical = Cycle(*(statistics.median(column) for column in zip(*cycles, strict=True)))
    scatter_ms = statistics.median(abs(each.gap_ms - typical.gap_ms) for each in cycles)
    return typical._replace(doubt_ms=max(typical.doubt_ms, 2 * scatter_ms))


def measure_rate(probe: IdleProbe, size: Size, in_flight: int, seconds: float) -> float | None:
    """Replies a second, by the client's clock; None if there were too few, or a request failed."""
    with _loaded(probe, size, in_flight) as load:
        failed = load.stopped.wait(seconds)
        times_s = list(load.reply_times_s)
    # Replies may come in bunches, but each client has one in every round of `in_flight`.
    rounds_s = [later - earlier for earlier, later in zip(times_s, times_s[in_flight:], strict=False)]
    return None if failed or not rounds_s else in_flight / statistics.mean(rounds_s)
