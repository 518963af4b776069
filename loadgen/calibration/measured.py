"""What is known of one model so far, and how measurements under load correct those at rest."""

import statistics
from dataclasses import dataclass, field

import numpy as np

from loadgen.calibration.estimates import Times
from loadgen.calibration.idle import IdleProbe
from loadgen.calibration.saturated import Cycle, measure_cycle, measure_rate
from loadgen.calibration.served import ServedModel
from loadgen.calibration.tensors import Tensor
from loadgen.calibration.timing import Size, Timing, spread_of

_NOTABLE = 0.15
_FLAT = 0.001


@dataclass
class Measured:
    """One model's measurements. An ensemble has no `times_ms`."""

    model: ServedModel
    source: str  # in a few words
    times_ms: Times = field(default_factory=dict)
    overhead_ms: float = 0.0
    requests: int = 0
    instances: int = 1
    gap_ms: float = 0.0  # an instance's busy time beyond the statistics, for each execution
    merge_ms: float = 0.0  # and for each further request in its batch
    outputs: dict[int, dict[str, Tensor]] = field(default_factory=dict)  # by input length
    remarks: list[str] = field(default_factory=list)
    on_host: bool = False
    is_cut_short: bool = False

    @property
    def timing(self) -> Timing:
        """Its times for the twin. The gap moves from the overhead into the latency, since it holds an instance."""
        busy_ms = {
            size: [each + self.gap_ms + self.merge_ms * (size[0] - 1) for each in times]
            for size, times in self.times_ms.items()
        }
        spread = spread_of(busy_ms)
        return Timing(
            {size: statistics.fmean(times) for size, times in busy_ms.items()},
            spread if spread and spread[-1] - spread[0] > _FLAT else (),
            max(self.overhead_ms - self.gap_ms, 0.0),
            (
                f"Measured by prema calibrate: {self.requests:,} requests, timed by {self.source}.",
                *self.remarks,
            ),
            self.on_host,
        )

    def at_rest_ms(self, batch: float, length: int) -> float:
        """The mean execution time at rest, between the measured batch sizes."""
        sizes = sorted(size for size in self.times_ms if size[1] == length)
        means_ms = [statistics.fmean(self.times_ms[size]) for size in sizes]
        return float(np.interp(batch, [size[0] for size in sizes], means_ms))


def add_cycle(measured: Measured, probe: IdleProbe, most_in_flight: int, seconds: float) -> None:
    """Measure, with statistics, how long an execution really holds its instance."""
    model, (least, length) = measured.model, _typical_size(measured)
    merges = model.batcher is not None and model.full_batch > 1
    seconds /= 2 if merges else 1
    most_in_flight = min(most_in_flight, model.queue_limit or most_in_flight)
    # A request of more than half the limit shares its execution with no other.
    lone = (model.max_batch if merges else least, length)
    in_flight = min(2 * model.instances + 4, most_in_flight)
    cycle = measure_cycle(probe, lone, in_flight, seconds) if lone in measured.times_ms else None
    if cycle is None:
        measured.remarks.append(
            "It could not be kept busy for long enough, so any time between executions is left out. "
            "More --seconds or --max-in-flight may help."
        )
    elif _take_turns(measured, cycle):
        at_once = model.instances * cycle.compute_ms / (cycle.compute_ms + cycle.gap_ms)
        measured.instances = max(round(at_once), 1)
        measured.remarks.append(
            f"Kept busy, only {at_once:.2f} of its {model.instances} instances ran at once, "
            f"so the twin has {measured.instances}."
        )
        return
    else:
        if cycle.gap_ms > cycle.doubt_ms:
            measured.gap_ms = cycle.gap_ms
            measured.remarks.append(
                f"Kept busy, an instance took {cycle.gap_ms:.2f} ms more for each execution than the statistics "
                "count. Its latency includes that."
            )
        ratio = cycle.compute_ms / measured.at_rest_ms(cycle.batch, length)
        if abs(ratio - 1) > _NOTABLE:
            measured.remarks.append(
                f"Kept busy, its executions took {ratio:.2f} times as long as at rest. The twin has the times at rest."
            )
        if cycle.gap_ms < -2 * _NOTABLE * cycle.compute_ms:
            measured.remarks.append(
                "It ran more executions at once than its instance_group says. Correct that."
            )
    if not merges:
        return
    in_flight = min((model.instances + 2) * model.full_batch, most_in_flight)
    merged = measure_cycle(probe, (1, length), in_flight, seconds)
    if merged is None or merged.batch < 1.5 or merged.batch > max(batch for batch, _ in measured.times_ms):
        measured.remarks.append(
            "Its batcher could not be kept full, so N requests are taken to cost what one of size N does. "
            "More --seconds or --max-in-flight may help."
        )
        return
    alone_ms = (
        cycle.compute_ms
        if cycle and cycle.batch == merged.batch
        else measured.at_rest_ms(merged.batch, length)
    )
    extra_ms = merged.compute_ms + merged.gap_ms - alone_ms - measured.gap_ms
    if extra_ms <= merged.doubt_ms:
        return
    measured.merge_ms = extra_ms / (merged.batch - 1)
    measured.remarks.append(
        f"In batches of {merged.batch:.3g} separate requests, each after the first cost {measured.merge_ms:.2f} ms "
        "more than an item of one request. Its latency includes that."
    )


def _take_turns(measured: Measured, cycle: Cycle) -> bool:
    """Whether the time between executions is another instance's turn: too long for the server's own work."""
    instances = measured.model.instances
    is_a_share = instances > 1 and cycle.gap_ms > cycle.compute_ms / (2 * instances - 1)
    return is_a_share and cycle.gap_ms > 2 * measured.overhead_ms + cycle.doubt_ms


def add_instances(measured: Measured, probe: IdleProbe, most_in_flight: int, seconds: float) -> None:
    """Measure, with no statistics, how many requests run at once, and for how long each holds its instance."""
    size = _typical_size(measured)
    alone_ms = measured.at_rest_ms(*size)
    in_flight, rate = 1, None
    while in_flight < most_in_flight:
        more = min(in_flight * 4, most_in_flight)
        higher = measure_rate(probe, size, more, seconds / 2)
        if higher is None:
            break
        in_flight, rate = more, higher
        if rate * alone_ms / 1000 < 0.7 * in_flight:
            break
    if rate is None:
        measured.remarks.append(
            "It could not be kept busy, so it is taken to run one request at a time. "
            "More --seconds or --max-in-flight may help."
        )
        return
    at_once = rate * alone_ms / 1000
    measured.instances = max(round(at_once), 1)
    if at_once >= 0.9 * in_flight:
        measured.instances = in_flight
        measured.remarks.append(
            f"It kept up with {in_flight} requests at once, and so has that many instances. It may run more."
        )
        return
    # A shorter cycle shows that part of the round trip was overhead, but no execution can take less than nothing.
    shortest_ms = min(min(times) for times in measured.times_ms.values())
    gap_ms = measured.instances * 1000 / rate - alone_ms
    measured.gap_ms = min(max(gap_ms, -shortest_ms / 2), measured.overhead_ms)
    measured.remarks.append(
        f"With {in_flight} requests in flight it answered {rate:.1f} a second, which is {at_once:.2f} at once, "
        f"so the twin runs {measured.instances}. Any batching by the server is counted in that."
    )


def _typical_size(measured: Measured) -> Size:
    least = min(batch for batch, _ in measured.times_ms)
    lengths = sorted(length for batch, length in measured.times_ms if batch == least)
    return least, lengths[len(lengths) // 2]
