"""The urgent request that was slowed the most: what it waited for, and the NPUs around it."""

from typing import NamedTuple

import numpy as np

from loadgen.records.tables import figure
from loadgen.reports.charts import linear_axis
from loadgen.reports.spans import EXECUTION, KILLED, KINDS, RESTORE, SAVE, Activity, Spans
from npu_sim.parts import PRIORITY_NAMES

MOST_REQUESTS = 20_000
_MOST_BLOCKS = 160
_MOST_CAUSES = 6


class Block(NamedTuple):
    """A rectangle in a lane of the picture. `left` and `width` are percentages."""

    left: float
    width: float
    style: str
    label: str
    hint: str


class Cause(NamedTuple):
    """One thing that the request waited for, and for how long."""

    what: str
    style: str
    requests: int
    time_ms: float


class Worst(NamedTuple):
    """The most slowed urgent request: its figures, its causes and the picture around it."""

    row: int
    priority: str
    name: str
    npu: int
    arrival_s: float
    latency_ms: float
    isolated_ms: float
    running_ms: float
    preemptions: int
    batched: int
    causes: list[Cause]  # longest first; with `running_ms` they add up to the latency
    lanes: list[tuple[str, list[Block]]]
    ticks: list[tuple[float, str]]
    coarse: bool


def shortened(text: str, length: int = 40) -> str:
    """Text with its middle left out, if it is longer than `length`."""
    return text if len(text) <= length else f"{text[: length // 2]}…{text[1 - length // 2 :]}"


def worst_request(activity: Activity, most_npus: int) -> Worst | None:
    """The largest slowdown among the requests that ran, of the most urgent priority that has any."""
    run, trace = activity.run, activity.run.trace
    if not activity.ran.any():
        return None
    level = int(trace.priority[activity.ran].min())
    rows = np.flatnonzero(activity.ran & (trace.priority == level))
    row = int(rows[np.argmax(run.columns["latency_ns"][rows] / run.columns["isolated_ns"][rows].clip(1))])
    npu, latency_ns = int(run.columns["npu"][row]), int(run.columns["latency_ns"][row])
    arrival_ns, leader = int(activity.arrival_ns[row]), int(activity.leader[row])
    shown_ns = _length_shown_ns(activity, arrival_ns, latency_ns)
    margin_ns = shown_ns // 8 + 1
    window = (arrival_ns - margin_ns, arrival_ns + shown_ns + margin_ns)
    near = activity.spans(
        (activity.arrival_ns + run.columns["queue_ns"] < window[1])
        & (activity.arrival_ns + run.columns["latency_ns"] > window[0])
    )
    during = near.on(npu).within(arrival_ns, arrival_ns + shown_ns)
    own = Spans._make(column[during.row == leader] for column in during)
    running_ns = int((own.end_ns - own.start_ns)[own.kind == EXECUTION].sum())
    causes = _causes(activity, during, leader, shown_ns)
    if shown_ns < latency_ns:
        later_running_ns = max(int(run.columns["isolated_ns"][row]) - running_ns, 0)
        later_ms = (latency_ns - shown_ns - later_running_ns) / 1e6
        causes.append(Cause("the rest of its wait, which is too long to draw", "waiting", 0, later_ms))
        running_ns += later_running_ns

    shown = sorted([npu, *[other for other in range(activity.npus) if other != npu][: most_npus - 1]])
    around = {f"NPU {each}": near.on(each).within(*window) for each in shown}
    life = Block(
        *_extent(arrival_ns, min(arrival_ns + latency_ns, window[1]), window), "waiting", "", "waiting"
    )
    lanes = [("Request", [life, *_blocks(activity, own, window, leader)])]
    lanes += [(name, _blocks(activity, spans, window, leader)) for name, spans in around.items()]
    return Worst(
        row,
        PRIORITY_NAMES[level],
        _name(activity, row),
        npu,
        int(trace.arrival_ns[row]) / 1e9,
        latency_ns / 1e6,
        int(run.columns["isolated_ns"][row]) / 1e6,
        running_ns / 1e6,
        int(run.columns["preemptions"][row]),
        int(activity.batched[leader]),
        causes,
        lanes,
        linear_axis(-margin_ns / 1e6, (shown_ns + margin_ns) / 1e6).labels(),
        any(len(spans.row) > _MOST_BLOCKS for spans in around.values()),
    )


def _length_shown_ns(activity: Activity, arrival_ns: int, latency_ns: int) -> int:
    """Under overload one request can wait through the whole run, whose spans would not fit in memory."""
    starts_ns = activity.after_arrival("queue_ns", activity.ran) - arrival_ns
    during_ns = starts_ns[(starts_ns > 0) & (starts_ns < latency_ns)]
    return (
        latency_ns
        if len(during_ns) <= MOST_REQUESTS
        else int(np.partition(during_ns, MOST_REQUESTS)[MOST_REQUESTS])
    )


def _name(activity: Activity, row: int) -> str:
    trace = activity.run.trace
    identity = shortened(trace.ids[row]) or f"#{row + 1}"
    return f"{identity} ({shortened(trace.model_names[trace.model[row]])}, batch {trace.batch[row]})"


def _causes(activity: Activity, during: Spans, leader: int, latency_ns: int) -> list[Cause]:
    trace, lengths_ns = activity.run.trace, during.end_ns - during.start_ns
    switching, real = np.isin(during.kind, (SAVE, RESTORE)), lengths_ns > activity.rounding_ns
    others = ~switching & (during.row != leader) & real
    rows, places = np.unique(during.row[others], return_inverse=True)
    keys, groups = np.unique(trace.model[rows] * 4 + trace.priority[rows], return_inverse=True)
    times_ms = np.bincount(groups[places], lengths_ns[others]) / 1e6
    counts = np.bincount(groups, activity.batched[rows]).astype(int)
    order = np.argsort(-times_ms, kind="stable")
    causes = []
    for index in order[:_MOST_CAUSES].tolist():
        model, level = divmod(int(keys[index]), 4)
        what = f"{shortened(trace.model_names[model])} at {PRIORITY_NAMES[level]} priority"
        causes.append(Cause(what, PRIORITY_NAMES[level], int(counts[index]), float(times_ms[index])))
    rest = order[_MOST_CAUSES:]
    lost_ns = lengths_ns[(during.row == leader) & (during.kind == KILLED)].sum()
    idle_ns = latency_ns - int(lengths_ns.sum())
    causes += [
        Cause("saving and restoring contexts", "save", 0, int(lengths_ns[switching & real].sum()) / 1e6),
        Cause("its own work, lost to a kill", "killed", 0, int(lost_ns) / 1e6),
    ]
    if idle_ns > activity.rounding_ns * (len(lengths_ns) + 1):
        causes.append(
            Cause("no recorded work (a batch forming, or a cancelled request)", "waiting", 0, idle_ns / 1e6)
        )
    causes.sort(key=lambda cause: -cause.time_ms)
    causes.append(Cause("other requests", "other", int(counts[rest].sum()), float(times_ms[rest].sum())))
    return [cause for cause in causes if cause.time_ms]


def _extent(start_ns: int, end_ns: int, window: tuple[int, int]) -> tuple[float, float]:
    scale = 100 / (window[1] - window[0])
    return round((start_ns - window[0]) * scale, 2), round((end_ns - start_ns) * scale, 2)


def _blocks(activity: Activity, spans: Spans, window: tuple[int, int], leader: int) -> list[Block]:
    """Where there are too many spans to draw, each sliver of the width shows the one at its middle."""
    starts_ns, ends_ns, indexes = spans.start_ns, spans.end_ns, np.arange(len(spans.row))
    if len(indexes) > _MOST_BLOCKS:
        edges_ns = np.linspace(*window, _MOST_BLOCKS + 1).astype(np.int64)
        middles_ns = (edges_ns[:-1] + edges_ns[1:]) // 2
        indexes = np.searchsorted(starts_ns, middles_ns, "right") - 1
        busy = (indexes >= 0) & (ends_ns[indexes] > middles_ns)
        indexes, starts_ns, ends_ns = indexes[busy], edges_ns[:-1][busy], edges_ns[1:][busy]
    trace, blocks = activity.run.trace, []
    for index, start_ns, end_ns in zip(indexes.tolist(), starts_ns.tolist(), ends_ns.tolist(), strict=True):
        row, kind = int(spans.row[index]), int(spans.kind[index])
        priority, (left, width) = PRIORITY_NAMES[int(trace.priority[row])], _extent(start_ns, end_ns, window)
        style = priority if kind == EXECUTION else KINDS[kind]
        if row == leader:
            style += " own"
        label = shortened(trace.model_names[trace.model[row]]) if width > 5 and kind == EXECUTION else ""
        length_ms = int(spans.end_ns[index] - spans.start_ns[index]) / 1e6
        hint = f"{_name(activity, row)}, {priority}: {KINDS[kind]}, {figure(length_ms)} ms in view"
        blocks.append(Block(left, width, style, label, hint))
    return blocks
