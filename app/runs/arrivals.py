"""Turns a chunk's rows into what the engine takes, with the defaults that a trace's rows have."""

from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import NamedTuple

from npu_sim.errors import InputError
from npu_sim.models.model import Model
from npu_sim.priorities import PRIORITY_LEVELS
from npu_sim.timing.costs import Costs, Work

from ..plane.errors import BadRequestError
from .schemas import Arrival

# The random streams that a trace's lengths come from, so that a run draws what `prema simulate` does.
_INPUT_STREAM, _OUTPUT_STREAM = 4, 5


class Submission(NamedTuple):
    """`Engine.submit`'s arguments."""

    work: Work
    arrival_cycle: int
    priority: int
    sla_cycles: int
    timeout_cycles: int


class ArrivalReader:
    def __init__(self, models: Mapping[str, Model], costs: Costs, seed: int) -> None:
        self._models = models
        self._costs = costs
        self._seed = seed
        self._latest_ns = 0
        self.rows = 0

    def read(self, rows: Sequence[Arrival]) -> list[Submission]:
        """All of the rows, or none: one that is refused leaves the reader as it was."""
        submissions, latest_ns, to_cycles = [], self._latest_ns, self._costs.hardware.ns_to_cycles
        for index, row in enumerate(rows):
            try:
                arrival_ns, work = _arrival_ns(row), self._work(row, self.rows + index)
                if arrival_ns < latest_ns:
                    raise InputError(
                        f"it arrives at {arrival_ns / 1e9:.9f} s, before the one at {latest_ns / 1e9:.9f} s. "
                        "Send arrivals in time order."
                    )
            except InputError as error:
                raise BadRequestError(f"requests.{index}: {error}") from None
            latest_ns = arrival_ns
            priority = PRIORITY_LEVELS[row.priority] if isinstance(row.priority, str) else row.priority
            limits = (to_cycles(_whole_us(each) * 1000) for each in (row.sla_ms, row.timeout_ms))
            submissions.append(Submission(work, to_cycles(arrival_ns), priority, *limits))
        self._latest_ns = latest_ns
        self.rows += len(rows)
        return submissions

    def _work(self, row: Arrival, position: int) -> Work:
        model, input_length, output_length = self._models[row.model], row.input_length, row.output_length
        if profile := model.lengths:
            input_length = input_length or profile.draw_input(self._uniform(_INPUT_STREAM, position))
            if profile.has_output and not output_length and input_length <= model.max_input_length:
                output_length = profile.draw_output(input_length, self._uniform(_OUTPUT_STREAM, position))
        return self._costs.work(model, row.batch, input_length, output_length)

    def _uniform(self, stream: int, position: int) -> float:
        from numpy.random import PCG64, Generator

        return Generator(PCG64([self._seed, stream]).advance(position)).random()


def _arrival_ns(row: Arrival) -> int:
    times = ((row.arrival_s, 10**9), (row.arrival_ms, 10**6), (row.arrival_us, 10**3), (row.arrival_ns, 1))
    given = [round(Decimal(repr(time)) * unit_ns) for time, unit_ns in times if time is not None]
    if len(given) != 1:
        raise InputError("give exactly one of arrival_s, arrival_ms, arrival_us and arrival_ns.")
    return given[0]


def _whole_us(time_ms: float) -> int:
    return max(1, round(time_ms * 1000)) if time_ms else 0
