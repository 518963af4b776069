"""One reading of the live engine, as the page wants it. Times are virtual milliseconds."""

from itertools import islice
from typing import Any

from npu_sim.priorities import priority_name

from ..monitoring.recent import Visit, visit
from ..plane.service import DataPlane

MAX_NPUS = 256
MAX_LANES = 16  # of the timeline
MAX_TASKS = 24
_WAITING_LOOKED_AT = 32  # on each NPU, for turns that they have had; the latest preempted are last in line


def reading(plane: DataPlane, seen: int) -> dict[str, Any]:
    """`seen` is the `ended_count` of the page's last reading, so that each ended task is sent once."""
    engine = plane.npu.present_engine()
    now, config, npus = engine.now_cycle, engine.config, engine.npus
    cycles_per_ms = config.hardware.frequency_hz / 1e3

    def spans(visits: list[Visit]) -> list[tuple[object, ...]]:
        return [
            (start / cycles_per_ms, end / cycles_per_ms, kind, each.npu, priority, each.model, each.id)
            for each in visits
            if each.npu < MAX_LANES and (priority := priority_name(each.level, each.levels))
            for start, end, kind in each.spans()
        ]

    unfinished = [
        visit(task, npu.index, now)
        for npu in npus[:MAX_LANES]
        for task in (npu.current, *islice(reversed(npu.waiting), _WAITING_LOOKED_AT))
        if task is not None and (task.turns or task is npu.current)
    ]
    ended, busy_ms = plane.recent.since(seen), [npu.busy_cycles(now) / cycles_per_ms for npu in npus]
    missed = plane.recent.count - seen > len(ended)
    return {
        "policy": config.policy_name,
        "mechanism": config.mechanism,
        "speed": plane.settings.speed or "max",
        "now_ms": now / cycles_per_ms,
        "npu_count": len(npus),
        "lanes": min(len(npus), MAX_LANES),
        "busy_ms": sum(busy_ms),
        "npus": [(busy, len(npu.waiting)) for busy, npu in zip(busy_ms, npus[:MAX_NPUS], strict=False)],
        "unfinished": plane.npu.unfinished,
        "task_count": sum(len(npu.waiting) + (npu.current is not None) for npu in npus),
        "answered": plane.npu.arrivals - plane.npu.unfinished,
        "preemptions": sum(npu.usage.checkpoints + npu.usage.kills for npu in npus),
        "ended_count": plane.recent.count,
        "missed_until_ms": ended[0].until_cycle / cycles_per_ms if missed and ended else None,
        "ended_spans": spans(ended),
        "open_spans": spans(unfinished),
        "tasks": [
            {
                "id": row.job.id,
                "model": row.job.model,
                "priority": priority_name(row.job.priority, row.job.work.model.queue.priority_levels),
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
