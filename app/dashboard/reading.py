"""One reading of the live engine, as the page wants it. Times are virtual milliseconds."""

from itertools import islice
from typing import Any

from npu_sim import Span
from npu_sim.parts import InstancesReport, NpuReport

from ..dataplane.service import DataPlane

MAX_NPUS = 256
MAX_LANES = 16  # of the timeline
MAX_INSTANCE_LANES = 32
MAX_POOLS = 48
MAX_TASKS = 24


def reading(dataplane: DataPlane, seen: int) -> dict[str, Any]:
    """The engine's present state, and the spans that the page has yet to see.

    `seen` is the `ended_count` of the page's last reading, so that each ended span is sent once.
    """
    engine = dataplane.engine.present_engine()
    now, config, npus = engine.now_cycle, engine.config, engine.npu_reports()
    pools = engine.instance_reports()
    instance_counts = _instance_counts(pools)
    instance_lanes = _instance_lanes(instance_counts)
    cycles_per_ms = config.hardware.frequency_hz / 1e3

    def drawn(spans: list[Span]) -> list[tuple[object, ...]]:
        return [
            (
                span.start_cycle / cycles_per_ms,
                span.end_cycle / cycles_per_ms,
                span.kind,
                span.npu,
                span.priority_name,
                span.model,
                span.task_id,
                span.instance,
            )
            for span in spans
            if (span.npu < MAX_LANES if span.instance < 0 else (span.model, span.instance) in instance_lanes)
        ]

    workers: list[NpuReport | InstancesReport] = [*npus, *pools]
    busy_ms = [npu.busy_cycles / cycles_per_ms for npu in npus]
    ended = dataplane.recent.since(seen)
    missed = dataplane.recent.count - seen > len(ended)
    return {
        "policy": config.policy_name,
        "mechanism": config.mechanism,
        "speed": dataplane.settings.speed or "max",
        "now_ms": now / cycles_per_ms,
        "npu_count": len(npus),
        "lanes": 0 if config.as_triton and pools else min(len(npus), MAX_LANES),
        "instance_lanes": sorted(instance_lanes),
        "instance_count": sum(instance_counts.values()),
        "pools": [(pool.model, pool.instances, pool.running, pool.waiting) for pool in pools[:MAX_POOLS]],
        "pool_count": len(pools),
        "busy_ms": sum(busy_ms),
        "npus": [(busy, npu.waiting) for busy, npu in zip(busy_ms, npus[:MAX_NPUS], strict=False)],
        "unfinished": dataplane.engine.unfinished,
        "task_count": sum(each.waiting + each.running for each in workers),
        "answered": dataplane.engine.arrivals - dataplane.engine.unfinished,
        "preemptions": sum(npu.usage.checkpoints + npu.usage.kills for npu in npus),
        "ended_count": dataplane.recent.count,
        "missed_until_ms": ended[0].end_cycle / cycles_per_ms if missed and ended else None,
        "ended_spans": drawn(ended),
        "open_spans": drawn([span for each in workers for span in each.open_spans]),
        "tasks": [
            {
                "id": row.job.task.id,
                "model": row.job.model,
                "priority": row.job.priority_name,
                "npu": row.npu,
                "instance": row.instance,
                "steps": [step._asdict() for step in row.steps[:MAX_TASKS]],
                "step_count": len(row.steps),
                "state": row.state,
                "tokens": row.tokens,
                "estimated_ms": row.job.work.predicted_cycles / cycles_per_ms,
                "executed_ms": row.executed_cycles / cycles_per_ms,
                "waited_ms": row.waited_cycles / cycles_per_ms,
            }
            for row in engine.task_table(MAX_TASKS)
        ],
    }


def _instance_counts(pools: list[InstancesReport]) -> dict[str, int]:
    """By model. A span does not tell versions apart, so they share lanes."""
    counts: dict[str, int] = {}
    for pool in pools:
        counts[pool.model] = max(pool.instances, counts.get(pool.model, 0))
    return counts


def _instance_lanes(counts: dict[str, int]) -> set[tuple[str, int]]:
    """Every model's first instance before any model's second, since the lowest that is free takes the work."""
    lanes = (
        (model, number) for number in range(MAX_INSTANCE_LANES) for model in counts if number < counts[model]
    )
    return set(islice(lanes, MAX_INSTANCE_LANES))
