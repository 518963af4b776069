"""A load that tests a twin, and the trace that brings it."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from loadgen.traces.sources import LocalModels, Shape
from loadgen.traces.trace import Trace, column_of
from npu_sim import SimConfig
from npu_sim.parts import Model

TRITON = SimConfig(policy="triton")


@dataclass(frozen=True)
class Load:
    """Random arrivals to some models, at a `share` of the most that the twin can serve of that mix.

    `mix` weighs the models. `burstiness` is the gaps' standard deviation over their mean, so 1 is Poisson.
    """

    name: str
    mix: Mapping[str, float]
    share: float
    seed: int
    duration_s: float
    burstiness: float = 1.0


def capacity_rps(twin: Mapping[str, Model], mix: Mapping[str, float], lengths: Mapping[str, int]) -> float:
    """The rate of single requests that fills the busiest pool, when its batches are as large as they can be."""
    quoted = LocalModels(twin, TRITON).quote([Shape(name, 1, lengths.get(name, 0), 0) for name in mix])
    work_ns: Counter[str] = Counter()
    for weight, by_pool in zip(mix.values(), quoted["work_ns"], strict=True):
        for pool, alone_ns in by_pool.items():
            work_ns[pool] += round(weight / sum(mix.values()) * alone_ns)
    return min(
        1e9 * sum(quoted["pools"][pool]) * _batching_gain(twin, pool, lengths.get(pool, 0)) / max(each_ns, 1)
        for pool, each_ns in work_ns.items()
    )


def trace_of(load: Load, rate_rps: float, twin: Mapping[str, Model], lengths: Mapping[str, int]) -> Trace:
    """The load's requests, of batch 1. A model's priority levels get equal shares; of many, the first and last do."""
    count, names = max(round(rate_rps * load.duration_s), 2), tuple(load.mix)
    random = np.random.default_rng(load.seed)
    gaps = random.gamma(load.burstiness**-2, size=count)
    arrival_ns = np.rint((np.cumsum(gaps) - gaps[0]) / gaps.sum() * count / rate_rps * 1e9).astype(np.int64)
    weights = np.array(list(load.mix.values())) / sum(load.mix.values())
    codes = random.choice(len(names), count, p=weights)
    levels = np.zeros(count, np.int32)
    for code, name in enumerate(names):
        levels[codes == code] = random.choice(_levels(twin[name]), np.count_nonzero(codes == code))
    return replace(
        Trace.of_arrivals(load.name, arrival_ns),
        model_names=names,
        model=column_of("model", codes),
        level=levels,
        batch=column_of("batch", np.ones(count)),
        input_length=column_of("input_length", [lengths.get(name, 0) for name in names])[codes],
    )


def _levels(model: Model) -> list[int]:
    queue = model.under_triton().queue
    if not queue.has_own_levels or queue.priority_levels == 1:
        return [0]
    return [1, 2, 3] if queue.priority_levels == 3 else [1, queue.priority_levels]


def _batching_gain(twin: Mapping[str, Model], name: str, length: int) -> float:
    """How many times more requests a model serves in full batches than one at a time."""
    model = twin[name].under_triton()
    if model.program_name != "batched":
        return 1.0
    largest = max(model.queue.preferred_batch_sizes, default=1)
    shapes = [Shape(name, batch, length, 0) for batch in (1, largest)]
    alone_ns, full_ns = LocalModels(twin, TRITON).quote(shapes)["isolated_ns"]
    return max(largest * alone_ns / max(full_ns, 1), 1.0)
