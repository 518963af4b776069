"""One reading of the live engine, as the page wants it. Times are virtual milliseconds."""

from typing import Any

from npu_sim import Span

from ..dataplane.service import DataPlane

MAX_NPUS = 256
MAX_LANES = 16  # of the timeline
MAX_TASKS = 24


def reading(dataplane: DataPlane, seen: int) -> dict[str, Any]:
    """The engine's present state, and the spans that the page has yet to see.

    `seen` is the `ended_count` of the page's last reading, so that each ended span is sent once.
    """
    engine = dataplane.engine.present_engine()
    now, config, npus = engine.now_cycle, engine.config, engine.npu_reports()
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
            )
            for span in spans
            if span.npu < MAX_LANES
        ]

    busy_ms = [npu.busy_cycles / cycles_per_ms for npu in npus]
    ended = dataplane.recent.since(seen)
    missed = dataplane.recent.count - seen > len(ended)
    return {
        "policy": config.policy_name,
        "mechanism": config.mechanism,
        "speed": dataplane.settings.speed or "max",
        "now_ms": now / cycles_per_ms,
        "npu_count": len(npus),
        "lanes": min(len(npus), MAX_LANES),
        "busy_ms": sum(busy_ms),
        "npus": [(busy, npu.waiting) for busy, npu in zip(busy_ms, npus[:MAX_NPUS], strict=False)],
        "unfinished": dataplane.engine.unfinished,
        "task_count": sum(npu.waiting + npu.running for npu in npus),
        "answered": dataplane.engine.arrivals - dataplane.engine.unfinished,
        "preemptions": sum(npu.usage.checkpoints + npu.usage.kills for npu in npus),
        "ended_count": dataplane.recent.count,
        "missed_until_ms": ended[0].end_cycle / cycles_per_ms if missed and ended else None,
        "ended_spans": drawn(ended),
        "open_spans": drawn([span for npu in npus for span in npu.open_spans]),
        "tasks": [
            {
                "id": row.job.id,
                "model": row.job.model,
                "priority": row.job.priority_name,
                "npu": row.npu,
                "state": row.state,
                "tokens": row.tokens,
                "estimated_ms": row.job.work.predicted_cycles / cycles_per_ms,
                "executed_ms": row.executed_cycles / cycles_per_ms,
                "waited_ms": row.waited_cycles / cycles_per_ms,
            }
            for row in engine.task_table(MAX_TASKS)
        ],
    }
