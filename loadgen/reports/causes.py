"""What a request waited for. For an ensemble, that is what the steps on its critical path waited for."""

from typing import NamedTuple

import numpy as np

from loadgen.reports.spans import EXECUTION, KILLED, RESTORE, SAVE, Activity, Spans
from loadgen.traces.trace import Integers
from npu_sim.parts import PRIORITY_NAMES

_MOST_CAUSES = 6


class Cause(NamedTuple):
    """One thing that the request waited for, and for how long."""

    what: str
    style: str
    requests: int
    time_ms: float


def shortened(text: str, length: int = 40) -> str:
    """Text with its middle left out, if it is longer than `length`."""
    return text if len(text) <= length else f"{text[: length // 2]}…{text[1 - length // 2 :]}"


def critical_path(activity: Activity, row: int) -> list[int]:
    """The tasks that a request's latency is made of, in order: itself, or a chain of its steps.

    From the step that ended last, each is traced to the one that ended as it arrived or, failing that, to one that
    was then running: a decoupled step starts others with each response.
    """
    tasks = activity.tasks
    steps = np.array(tasks.steps_of(row), np.int64)
    steps = steps[tasks.ran[steps]]
    if not len(steps):
        return [row] if tasks.ran[row] else []
    path = [int(steps[np.argmax(activity.after_arrival(tasks.latency_ns, steps))])]
    while True:
        arrival_ns = tasks.arrival_ns[path[-1]]
        steps = steps[tasks.arrival_ns[steps] < arrival_ns]
        if not len(steps):
            return path[::-1]
        after_ns = activity.after_arrival(tasks.latency_ns, steps) - arrival_ns
        ended_then = np.abs(after_ns) <= activity.rounding_ns
        path.append(int(steps[np.argmax(ended_then if ended_then.any() else after_ns > 0)]))


class Waiting:
    """How the tasks of a path spent their time, up to an instant. `near` has all the spans of that time."""

    def __init__(self, activity: Activity, path: list[int], near: Spans, until_ns: int) -> None:
        self._activity, tasks = activity, activity.tasks
        parts, own = [], []
        self._length_ns = self._held_ns = 0
        for task, next_ns in zip(path, [*tasks.arrival_ns[path[1:]].tolist(), until_ns], strict=True):
            start_ns = int(tasks.arrival_ns[task])
            end_ns = max(min(start_ns + int(tasks.latency_ns[task]), next_ns, until_ns), start_ns)
            done_ns = min(start_ns + int(tasks.done_ns[task]), end_ns)
            parts.append(near.on(int(tasks.worker[task])).within(start_ns, done_ns))
            own.append(parts[-1].task == activity.leader[task])
            self._length_ns += done_ns - start_ns
            self._held_ns += end_ns - done_ns
        if path[-1] >= tasks.requests:
            row = int(tasks.row[path[-1]])  # an ensemble has an overhead of its own, after its last step
            done_ns, end_ns = (
                int(tasks.arrival_ns[row] + each[row]) for each in (tasks.done_ns, tasks.latency_ns)
            )
            self._held_ns += max(min(end_ns, until_ns) - done_ns, 0)
        self._during = Spans._make(map(np.concatenate, zip(*parts, strict=True)))
        self._own = np.concatenate(own)
        self._lengths_ns = self._during.end_ns - self._during.start_ns

    @property
    def running_ns(self) -> int:
        """The time in which they ran, and the work was kept."""
        return int(self._lengths_ns[self._own & (self._during.kind == EXECUTION)].sum())

    def causes(self) -> list[Cause]:
        """What took the rest of the time, longest first."""
        activity, during, lengths_ns = self._activity, self._during, self._lengths_ns
        switching, real = np.isin(during.kind, (SAVE, RESTORE)), lengths_ns > activity.rounding_ns
        others = ~switching & ~self._own & real
        by_others = self._by_model_and_priority(during.task[others], lengths_ns[others])
        causes, rest = by_others[:_MOST_CAUSES], by_others[_MOST_CAUSES:]
        lost_ns = lengths_ns[self._own & (during.kind == KILLED)].sum()
        causes += [
            Cause("saving and restoring contexts", "save", 0, int(lengths_ns[switching & real].sum()) / 1e6),
            Cause("its own work, lost to a kill", "killed", 0, int(lost_ns) / 1e6),
            Cause("its overhead, or earlier replies that had to go first", "waiting", 0, self._held_ns / 1e6),
        ]
        idle_ns = self._length_ns - int(lengths_ns.sum())
        if idle_ns > activity.rounding_ns * (len(lengths_ns) + 1):
            slot = "a sequence holding its slot, " if activity.run.trace.has_sequences else ""
            what = f"no recorded work (a batch forming, {slot}or a cancelled request)"
            causes.append(Cause(what, "waiting", 0, idle_ns / 1e6))
        causes.sort(key=lambda cause: -cause.time_ms)
        requests, time_ms = sum(cause.requests for cause in rest), sum(cause.time_ms for cause in rest)
        return [
            cause for cause in (*causes, Cause("other requests", "other", requests, time_ms)) if cause.time_ms
        ]

    def _by_model_and_priority(self, span_tasks: Integers, lengths_ns: Integers) -> list[Cause]:
        tasks = self._activity.tasks
        leaders, places = np.unique(span_tasks, return_inverse=True)
        keys, groups = np.unique(tasks.model[leaders] * 4 + tasks.priority[leaders], return_inverse=True)
        times_ms = np.bincount(groups[places], lengths_ns) / 1e6
        counts = np.bincount(groups, self._activity.batched[leaders]).astype(int)
        causes = []
        for index in np.argsort(-times_ms, kind="stable").tolist():
            model, level = divmod(int(keys[index]), 4)
            what = f"{shortened(tasks.model_names[model])} at {PRIORITY_NAMES[level]} priority"
            causes.append(Cause(what, PRIORITY_NAMES[level], int(counts[index]), float(times_ms[index])))
        return causes
