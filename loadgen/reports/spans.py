"""What each NPU did and who waited when, worked out from a run's columns alone.

Times are nanoseconds from the run's first arrival.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from loadgen.records.record import RunRecord
from loadgen.traces.trace import Integers

EXECUTION, SAVE, RESTORE, KILLED = range(4)
KINDS = ("execution", "save", "restore", "killed")

_ROWS_AT_ONCE = 20_000


class Pauses(NamedTuple):
    """A run's preemptions as columns, with one element for each, by row and then by time."""

    row: Integers
    stopped_ns: Integers
    saved_ns: Integers
    recalled_ns: Integers
    resumed_ns: Integers
    killed: Integers


class Spans(NamedTuple):
    """Spells of NPU time, by NPU and then by time. `row` is the request, or the one that stands for its batch."""

    npu: NDArray[np.int32]
    row: NDArray[np.int32]
    kind: NDArray[np.int8]
    start_ns: Integers
    end_ns: Integers

    def on(self, npu: int) -> "Spans":
        """The spans of one NPU."""
        first, last = np.searchsorted(self.npu, [npu, npu + 1])
        return Spans._make(column[first:last] for column in self)

    def within(self, start_ns: int, end_ns: int) -> "Spans":
        """One NPU's spans, cut to a window."""
        rows = slice(np.searchsorted(self.end_ns, start_ns, "right"), np.searchsorted(self.start_ns, end_ns))
        times = np.maximum(self.start_ns[rows], start_ns), np.minimum(self.end_ns[rows], end_ns)
        return Spans(self.npu[rows], self.row[rows], self.kind[rows], *times)


class Activity:
    """A run as events in time: its executions, preemptions and waits. Every report reads them from here."""

    def __init__(self, run: RunRecord) -> None:
        self.run = run
        self.simulated = bool(run.config.get("policy"))
        self.npus = max(int(run.config.get("npus") or 1), int(run.columns["npu"].max()) + 1)
        self.arrival_ns = run.trace.arrival_ns - run.trace.arrival_ns.min()
        self.ran = run.has_status("ok") & (run.columns["npu"] >= 0) & (run.columns["queue_ns"] >= 0)
        # Arrivals are rounded to a cycle, so two requests may report the same instant up to this far apart.
        self.rounding_ns = 2 + int(1000 / run.config.get("hardware", {}).get("frequency_mhz", 1000))

    def after_arrival(self, column: str, rows: Integers | NDArray[np.bool_]) -> Integers:
        """The instants that a column of durations gives, counted from each row's arrival."""
        return np.asarray(self.arrival_ns[rows] + self.run.columns[column][rows])

    @cached_property
    def length_ns(self) -> int:
        """The time from the first arrival to the last end."""
        lasted_ns = np.maximum(self.run.columns["latency_ns"], self.run.columns["queue_ns"]).clip(0)
        return max(int((self.arrival_ns + lasted_ns).max()), 1)

    @cached_property
    def pauses(self) -> Pauses:
        """The preemptions of the requests that ran."""
        paused = np.flatnonzero(self.ran & (self.run.columns["preemptions"] > 0))
        parts = [np.empty((0, len(Pauses._fields)), np.int64)]
        for start in range(0, len(paused), _ROWS_AT_ONCE):
            rows = paused[start : start + _ROWS_AT_ONCE].tolist()
            events = [(row, *pause) for row in rows for pause in self.run.pauses_of(row)]
            parts.append(np.array(events, np.int64).reshape(-1, len(Pauses._fields)))
        values = np.concatenate(parts)
        values[:, 1:5] += self.arrival_ns[values[:, 0], None]
        return Pauses(*values.T)

    @cached_property
    def leader(self) -> Integers:
        """For each request, the most urgent and earliest of those it ran with; -1 if it did not run."""
        rows, npu = np.flatnonzero(self.ran), self.run.columns["npu"]
        rows = rows[np.lexsort((self.after_arrival("latency_ns", rows), npu[rows]))]
        begins = np.ones(len(rows), bool)
        begins[1:] = np.diff(npu[rows]) != 0
        for column in ("queue_ns", "latency_ns"):
            begins[1:] |= np.abs(np.diff(self.after_arrival(column, rows))) > self.rounding_ns
        leader = np.full(len(npu), -1)
        ranks = np.minimum.reduceat(self.run.trace.priority[rows] * len(npu) + rows, np.flatnonzero(begins))
        leader[rows] = (ranks % len(npu))[np.cumsum(begins) - 1]
        return leader

    @cached_property
    def batched(self) -> Integers:
        """How many requests each leader stands for; 0 for the rest."""
        return np.bincount(self.leader[self.ran], minlength=len(self.ran))

    def spans(self, chosen: NDArray[np.bool_] | slice = slice(None)) -> Spans:
        """The spans of the executions that the chosen requests lead. Choosing a part saves memory."""
        leads = np.zeros(len(self.ran), bool)
        leads[chosen] = self.batched[chosen] > 0
        leaders, led = np.flatnonzero(leads), leads[self.pauses.row]
        pauses = self.pauses if led.all() else Pauses._make(column[led] for column in self.pauses)
        is_first, is_last = np.diff(pauses.row, prepend=-1) != 0, np.diff(pauses.row, append=-1) != 0
        began_ns = np.where(
            is_first, self.after_arrival("queue_ns", pauses.row), np.roll(pauses.resumed_ns, 1)
        )
        last_began_ns = self.after_arrival("queue_ns", leaders)
        last_began_ns[np.searchsorted(leaders, pauses.row[is_last])] = pauses.resumed_ns[is_last]

        start_ns = np.concatenate([began_ns, pauses.stopped_ns, pauses.recalled_ns, last_began_ns])
        end_ns = np.concatenate(
            [pauses.stopped_ns, pauses.saved_ns, pauses.resumed_ns, self.after_arrival("latency_ns", leaders)]
        )
        row = np.concatenate([pauses.row] * 3 + [leaders], dtype=np.int32)
        kind = np.repeat(
            np.array([EXECUTION, SAVE, RESTORE, EXECUTION], np.int8), [len(began_ns)] * 3 + [len(leaders)]
        )
        kind[np.flatnonzero(pauses.killed)] = KILLED
        npu = self.run.columns["npu"].astype(np.int32)[row]
        order = np.lexsort((start_ns, npu))
        order = order[(end_ns > start_ns)[order]]
        start_ns = start_ns[order]
        end_ns = end_ns[order]
        npu = npu[order]
        # Rounding must not make neighbours overlap: a trace viewer drops slices that do.
        np.minimum(end_ns[:-1], start_ns[1:], out=end_ns[:-1], where=npu[:-1] == npu[1:])
        return Spans(npu, row[order], kind[order], start_ns, end_ns)

    def waits(self, chosen: NDArray[np.bool_]) -> tuple[Integers, Integers]:
        """When the chosen requests joined the queue and when they left it, each ascending.

        Of another server only the round trip is known, so there they count until their reply.
        """
        column = "queue_ns" if self.simulated else "latency_ns"
        waited, pauses = chosen & (self.run.columns[column] > 0), self.pauses
        again = chosen[pauses.row]
        joined_ns = np.concatenate([self.arrival_ns[waited], pauses.saved_ns[again]])
        left_ns = np.concatenate([self.after_arrival(column, waited), pauses.recalled_ns[again]])
        joined_ns.sort()
        left_ns.sort()
        return joined_ns, left_ns


def depth_at(times_ns: Integers, joined_ns: Integers, left_ns: Integers) -> Integers:
    """How many requests had joined the queue and not left it, at each of some times."""
    return np.searchsorted(joined_ns, times_ns, "right") - np.searchsorted(left_ns, times_ns, "right")
