"""What the files say of one model, and the timing that follows from it."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from statistics import fmean, median

from loadgen.calibration.timing import FEWEST_FOR_A_SPREAD, Timing, spread_of

MAX_BATCH = 10**7
MAX_TIME_MS = 10**8


@dataclass
class Evidence:
    """One model's times in milliseconds, kept apart by the kind of file that gave them."""

    counted: dict[int, list[tuple[int, float]]] = field(default_factory=lambda: defaultdict(list))
    """From statistics, by batch size: a number of executions, and their mean."""
    probed: dict[int, list[float]] = field(default_factory=lambda: defaultdict(list))
    """From perf_analyzer, by batch size: means."""
    traced: dict[int, list[float]] = field(default_factory=lambda: defaultdict(list))
    """From traces, by the number of requests in an execution: single times."""
    probed_overheads: list[float] = field(default_factory=list)
    traced_overheads: list[float] = field(default_factory=list)
    is_ensemble: bool = False
    has_batched_requests: bool = False  # some request held several items, so a trace's sizes are wrong
    remarks: list[str] = field(default_factory=list)


Findings = defaultdict[str, Evidence]
"""By the model's name."""


def timing_from(evidence: Evidence) -> Timing:
    """A model's timing, from the best source of each part. Its method says which, and what was assumed."""
    overhead_ms, of_overhead = _overhead(evidence)
    if evidence.is_ensemble:
        method = ("It is an ensemble, so its steps give its time.", of_overhead, *evidence.remarks)
        return Timing({}, (), overhead_ms, tuple(dict.fromkeys(method)))
    (means_ms, of_means), (spread, of_spread) = _means(evidence), _spread(evidence)
    sentences = dict.fromkeys([*of_means, of_spread, of_overhead, *evidence.remarks])
    return Timing(
        {(batch, 0): each for batch, each in means_ms.items()}, spread, overhead_ms, tuple(sentences)
    )


def _means(evidence: Evidence) -> tuple[dict[int, float], list[str]]:
    """Statistics know each execution's size, perf_analyzer each request's, and a trace neither."""
    means_ms, said, executions = {}, [], {}
    for batch, pairs in evidence.counted.items():
        counts, times_ms = zip(*pairs, strict=True)
        means_ms[batch], executions[batch] = fmean(times_ms, counts), sum(counts)
    if executions:
        said.append(f"Latencies are means from statistics, which include any warm-up: {_tally(executions)}.")
    probed = sorted(evidence.probed.keys() - means_ms.keys())
    if probed:
        means_ms |= {batch: fmean(evidence.probed[batch]) for batch in probed}
        said.append(f"At batch {', '.join(map(str, probed))}, the latency is perf_analyzer's compute time.")
    if not means_ms and evidence.traced:
        means_ms = {batch: fmean(each) for batch, each in evidence.traced.items()}
        said += [
            f"Latencies are means from a trace: {_tally(_lengths(evidence.traced))}.",
            "A trace has no batch sizes, so each request is taken as one item, and every request as traced. "
            "Add --stats if either is untrue.",
        ]
    return means_ms, said


def _spread(evidence: Evidence) -> tuple[tuple[float, ...], str]:
    if not evidence.traced:
        return (), "It has no spread, since only a --trace holds single times. Tails will be too short."
    if evidence.has_batched_requests:
        return (), "It has no spread: its requests held batches, which a trace cannot tell from noise."
    spread = spread_of({(batch, 0): each for batch, each in evidence.traced.items()})
    if not spread:
        return (), f"It has no spread, which needs {FEWEST_FOR_A_SPREAD} traced executions of one size."
    used = sum(count for count in _lengths(evidence.traced).values() if count >= FEWEST_FOR_A_SPREAD)
    return (
        spread,
        f"The spread is that of {used:,} traced executions, and includes any effect of requests' sizes.",
    )


def _overhead(evidence: Evidence) -> tuple[float, str]:
    if evidence.probed_overheads:
        return median(evidence.probed_overheads), "The overhead is perf_analyzer's client and network time."
    if evidence.traced_overheads:
        count = len(evidence.traced_overheads)
        said = f"The overhead is the median of {count:,} in a trace, which leaves out the network and the client."
        return max(median(evidence.traced_overheads), 0), said
    return 0.0, "It has no overhead, which needs direct requests in --trace or --perf-analyzer."


def _lengths(times_ms: Mapping[int, Sequence[float]]) -> dict[int, int]:
    return {batch: len(each) for batch, each in times_ms.items()}


def _tally(executions: Mapping[int, int]) -> str:
    total, fewest = sum(executions.values()), min(executions, key=executions.__getitem__)
    text = f"{total:,} execution{'' if total == 1 else 's'}"
    return (
        text
        if len(executions) == 1
        else f"{text}, with the fewest, {executions[fewest]:,}, at batch {fewest}"
    )
