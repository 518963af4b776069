"""Turns a chunk's rows into the engine's requests."""

from collections.abc import Mapping, Sequence
from decimal import Decimal

from npu_sim import Engine, InputError, Request, SequenceMark
from npu_sim.parts import Model

from ..errors import BadRequestError
from .schemas import Arrival


def read_requests(
    rows: Sequence[Arrival], models: Mapping[str, Model], engine: Engine, latest_ns: int
) -> list[Request]:
    """The rows as requests that the engine will accept after one at `latest_ns`. None is submitted."""
    requests = []
    for index, row in enumerate(rows):
        try:
            request = _request(row, models[row.model])
            engine.work_for(request, engine.next_id + index)
            if request.arrival_ns < latest_ns:
                raise InputError(
                    f"it arrives at {request.arrival_ns / 1e9:.9f} s, before the one at {latest_ns / 1e9:.9f} s. "
                    "Send arrivals in time order."
                )
        except InputError as error:
            raise BadRequestError(f"requests.{index}: {error}") from None
        latest_ns = request.arrival_ns
        requests.append(request)
    return requests


def _request(row: Arrival, model: Model) -> Request:
    return Request(
        model,
        _arrival_ns(row),
        row.priority,
        row.batch,
        row.input_length,
        row.output_length,
        sla_ns=1000 * _whole_us(row.sla_ms),
        timeout_ns=1000 * _whole_us(row.timeout_ms),
        tag=row.id,
        sequence=SequenceMark(row.sequence_id, row.sequence_start, row.sequence_end),
        time_draw=row.time_draw,
    )


def _arrival_ns(row: Arrival) -> int:
    times = ((row.arrival_s, 10**9), (row.arrival_ms, 10**6), (row.arrival_us, 10**3), (row.arrival_ns, 1))
    given = [round(Decimal(repr(time)) * unit_ns) for time, unit_ns in times if time is not None]
    if len(given) != 1:
        raise InputError("give exactly one of arrival_s, arrival_ms, arrival_us and arrival_ns.")
    return given[0]


def _whole_us(time_ms: float) -> int:
    return max(1, round(time_ms * 1000)) if time_ms else 0
