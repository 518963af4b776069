"""Reads the part of `npu.toml` that holds measurements: latencies, their spread, and a request's overhead."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

from npu_sim.errors import InputError, require_number
from npu_sim.models.lengths import MAX_LENGTH, LengthProfile
from npu_sim.models.measured import FixedLatency, Points
from npu_sim.models.model import Model, TensorSpec
from npu_sim.timing.spread import mean_factor

MAX_LATENCY_MS = 10**8
MAX_QUANTILES = 10_001


def fixed_latency(latency_ms: Any, checkpoint_bytes: Any = 0) -> FixedLatency:
    """From one latency, or a table of them by batch size."""
    require_number("checkpoint_bytes", checkpoint_bytes, 0, 10**13, whole=True)
    return FixedLatency(_points(latency_ms), checkpoint_bytes)


def measured_model(name: str, values: dict[str, Any]) -> Model:
    """The model of a file with `latency_ms` or `latency_ms_by_length`."""
    checkpoint_bytes = values.get("checkpoint_bytes", 0)
    if "latency_ms" in values:
        return Model(name, fixed_latency(values["latency_ms"], checkpoint_bytes))
    table = values["latency_ms_by_length"]
    if not isinstance(table, dict) or not _are_sizes(table) or max(map(int, table)) > MAX_LENGTH:
        raise InputError(
            f"latency_ms_by_length needs lengths from 1 to {MAX_LENGTH:,}, "
            "such as { 16 = 2.0, 128 = { 1 = 5.0, 8 = 21.0 } }."
        )
    by_length = tuple(sorted((int(length), _points(each)) for length, each in table.items()))
    typical = by_length[len(by_length) // 2][0]
    timing = fixed_latency(next(each for key, each in table.items() if int(key) == typical), checkpoint_bytes)
    return Model(
        name,
        replace(timing, by_length=by_length),
        inputs=(TensorSpec("INPUT", "FP32", (-1,), sequence_axis=0),),
        lengths=LengthProfile([(typical, 0)]),
    )


def read_overhead_ms(values: dict[str, Any]) -> float:
    """The file's `overhead_ms`, or 0."""
    overhead_ms = values.get("overhead_ms", 0)
    require_number("overhead_ms", overhead_ms, 0, MAX_LATENCY_MS)
    return float(overhead_ms)


def with_spread(model: Model, values: dict[str, Any]) -> Model:
    """The model, with the file's `spread` and `overhead_ms`."""
    model = replace(model, overhead_ms=read_overhead_ms(values))
    if "spread" not in values:
        return model
    spread = values["spread"]
    if not isinstance(model.timing, FixedLatency):
        raise InputError("spread goes with latency_ms, since layers take an exact time. Drop it.")
    if not isinstance(spread, list) or not 2 <= len(spread) <= MAX_QUANTILES:
        raise InputError(
            f"spread must be a list of 2 to {MAX_QUANTILES:,} quantiles of the time over its mean, "
            "from the least to the greatest, such as [0.8, 1.0, 1.2]."
        )
    for factor in spread:
        require_number("Each number of spread", factor, 1e-6, 1e4)
    if any(earlier > later for earlier, later in pairwise(spread)):
        raise InputError("spread holds quantiles, so each must be at least the one before. Sort them.")
    mean, notes = mean_factor(spread), model.notes
    if abs(mean - 1) > 0.02:
        notes = (
            *notes,
            f"Its spread averages {mean:.3g}, not 1, so its executions take {mean:.3g} times its latency_ms on "
            "average. The offered load, the estimates and the default SLA go by latency_ms.",
        )
    return replace(model, spread=tuple(map(float, spread)), notes=notes)


def _points(latency_ms: Any) -> Points:
    by_batch = latency_ms if isinstance(latency_ms, dict) else {"1": latency_ms}
    if not _are_sizes(by_batch):
        raise InputError("latency_ms by batch size needs sizes from 1, such as { 1 = 4.0, 8 = 11.5 }.")
    for value in by_batch.values():
        require_number("latency_ms", value, 1e-6, MAX_LATENCY_MS)
    return tuple(sorted({int(size): float(value) for size, value in by_batch.items()}.items()))


def _are_sizes(table: dict[str, Any]) -> bool:
    """Whether its keys are distinct whole numbers from 1."""
    are_whole = all(key.isdecimal() and len(key) < 9 and int(key) for key in table)
    return bool(table) and are_whole and len(set(map(int, table))) == len(table)
