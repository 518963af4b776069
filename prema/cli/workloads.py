"""From a trace's path to a workload, for the commands that simulate in this process."""

from __future__ import annotations

import gc
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from npu_sim import SimConfig, load_models
from npu_sim.parts import Model

if TYPE_CHECKING:
    from loadgen import TraceOptions
    from loadgen.traces.workload import Workload


def local_workloads(
    trace_path: Path,
    options: TraceOptions,
    config: SimConfig,
    repositories: tuple[Path, ...],
    default_latency_ms: float | None,
    seeds: int = 1,
) -> tuple[list[Workload], Mapping[str, Model]]:
    """A workload for each seed, all with the same arrival times; and the models that they use.

    There is only one if the trace leaves nothing to draw.
    """
    from loadgen import read_trace
    from loadgen.traces.sources import LocalModels
    from loadgen.traces.workload import prepare

    # A long trace keeps millions of objects alive, and makes next to no cycles for the collector to find.
    gc.set_threshold(50_000, 20, 100)
    models = load_models(*repositories, default_latency_ms=default_latency_ms)
    trace, source = read_trace(trace_path, options), LocalModels(models, config)
    first = prepare(trace, source, options, config.npus)
    used = {name: models[name] for name in first.trace.model_names}
    notes = [f"Model '{name}': {text}" for name, model in used.items() for text in model.notes]
    workloads = [replace(first, trace=replace(first.trace, notes=(*first.trace.notes, *notes)))]
    for seed in range(options.seed + 1, options.seed + seeds):
        other = prepare(trace, source, replace(options, seed=seed, load=None))
        workloads.append(replace(other, trace=replace(other.trace, arrival_ns=first.trace.arrival_ns)))
    return workloads[:1] if all(map(first.has_same_requests, workloads)) else workloads, used
