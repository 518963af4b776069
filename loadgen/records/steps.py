"""The steps of a run's ensemble requests. They are kept by column, at about 80 bytes each."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from loadgen.records.statuses import STATUS_CODES
from loadgen.traces.trace import Integers, Texts, texts
from npu_sim import Result
from npu_sim.parts import parse_pauses

STEP_NUMBERS = (
    "npu",
    "instance",
    "queue_ns",
    "elapsed_ns",
    "held_ns",
    "isolated_ns",
    "batch_size",
    "preemptions",
)
_COLUMNS = ("row", "label", "status", "arrival_ns", *STEP_NUMBERS)


class Steps:
    """Each run of a step, by request and then in the order that they started.

    In `columns`, `row` is the request's row in the trace, `label` indexes `labels` and `status` indexes `STATUSES`.
    `arrival_ns` counts from the request's arrival, and the other times from the step's own. -1 is no value.
    """

    def __init__(self) -> None:
        self._codes: dict[tuple[str, str], int] = {}
        self._parts: dict[str, list[Integers]] = {name: [_column(name, [])] for name in _COLUMNS}
        self._pauses: list[Texts] = [texts([])]

    def __len__(self) -> int:
        return sum(map(len, self._pauses))

    @property
    def labels(self) -> list[tuple[str, str]]:
        """Each distinct pair of a step's name and its model's."""
        return list(self._codes)

    @property
    def columns(self) -> dict[str, Integers]:
        """Whole numbers by name, with an element for each step."""
        self._join()
        return {name: parts[0] for name, parts in self._parts.items()}

    @property
    def pauses(self) -> Texts:
        """Each step's preemptions, written as a request's are."""
        self._join()
        return self._pauses[0]

    def label_code(self, name: str, model: str) -> int:
        """The place of a step in `labels`, to which it is added if it is new."""
        return self._codes.setdefault((name, model), len(self._codes))

    def extend(self, columns: dict[str, Any], pauses: Sequence[str]) -> None:
        """Add some steps, given by column."""
        for name, parts in self._parts.items():
            parts.append(_column(name, columns[name]))
        self._pauses.append(texts(pauses))

    def record(self, rows: Sequence[int], outcomes: Sequence[Result]) -> None:
        """Add the steps of the requests in these rows."""
        steps = [step for outcome in outcomes for step in outcome.steps]
        columns: dict[str, Any] = {
            name: [getattr(step.result, name) for step in steps] for name in STEP_NUMBERS
        }
        columns["row"] = np.repeat(rows, [len(outcome.steps) for outcome in outcomes])
        columns["label"] = [self.label_code(step.name, step.result.model) for step in steps]
        columns["status"] = [STATUS_CODES[step.result.status] for step in steps]
        columns["arrival_ns"] = [step.arrival_ns for step in steps]
        self.extend(columns, [step.result.pauses for step in steps])

    def follow(self, order: Integers) -> None:
        """The requests have been put in this order."""
        rows = self.columns["row"]
        self._parts["row"] = [_column("row", np.argsort(order)[rows])]
        self._sort()

    def waits_ns(self) -> Integers:
        """All of each step's time but that of its execution: in the queue, preempted, or held to keep its order."""
        columns = self.columns
        waits_ns = columns["queue_ns"] + columns["held_ns"]
        for index in np.flatnonzero(columns["preemptions"] > 0).tolist():
            began_ns = int(columns["queue_ns"][index])
            for pause in parse_pauses(self.pauses[index]):
                waits_ns[index] += pause.resumed_ns - (began_ns if pause.killed else pause.stopped_ns)
                began_ns = pause.resumed_ns
        return waits_ns

    def to_plain(self) -> dict[str, Any]:
        """The steps as plain data and arrays of numbers, as a worker returns them."""
        return {"labels": self.labels, "columns": self.columns, "pauses": "\n".join(self.pauses)}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Self:
        """The inverse of `to_plain`."""
        steps = cls()
        for label in plain["labels"]:
            steps.label_code(*label)
        if plain["labels"]:
            steps.extend(plain["columns"], plain["pauses"].split("\n"))
        return steps

    def _join(self) -> None:
        if len(self._parts["row"]) > 1:
            count = len(self)  # of those that were added whole, should a signal have come between two columns
            for name, parts in self._parts.items():
                self._parts[name] = [np.concatenate(parts)[:count]]
            self._pauses = [np.concatenate(self._pauses)]
            self._sort()

    def _sort(self) -> None:
        order = np.argsort(self._parts["row"][0], kind="stable")
        for parts in self._parts.values():
            parts[0] = parts[0][order]
        self._pauses[0] = self._pauses[0][order]


def _column(name: str, values: Any) -> Integers:
    return np.asarray(values, np.int64 if name.endswith("_ns") else np.int32)
