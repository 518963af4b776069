"""Runs a trace through the engine, with no server."""

import gc
from collections.abc import Callable, Mapping

from loadgen.runs.run import Run
from loadgen.runs.signals import interruptible
from loadgen.traces.options import TraceOptions
from loadgen.traces.sources import LocalModels
from loadgen.traces.trace import Trace
from loadgen.traces.workload import Workload, prepare
from npu_sim.config import SimConfig
from npu_sim.models.catalog import builtin_models
from npu_sim.models.model import Model
from npu_sim.scheduling.engine import Engine
from npu_sim.scheduling.outcome import Outcome, outcome
from npu_sim.scheduling.task import Job

Progress = Callable[[int], object]
"""Told how many more requests have ended."""

_ROWS_AT_ONCE = 4096
_MANY_ROWS = 500_000


class Interrupted(KeyboardInterrupt):
    """A run stopped by Ctrl-C, SIGTERM or SIGHUP. `run` holds what had been measured, marked partial."""

    def __init__(self, run: Run) -> None:
        run.partial = True
        self.run = run

    def __str__(self) -> str:
        return "The run was stopped early. This exception's `run` holds what had been measured."


def simulate(
    trace: Trace,
    config: SimConfig | None = None,
    models: Mapping[str, Model] | None = None,
    options: TraceOptions | None = None,
) -> Run:
    """Simulate a trace. `models` defaults to the built-in ones."""
    config, models = config or SimConfig(), models or builtin_models()
    workload = prepare(trace, LocalModels(models, config), options or TraceOptions(), config.npus)
    return simulate_workload(workload, config, models)


def simulate_workload(
    workload: Workload,
    config: SimConfig,
    models: Mapping[str, Model],
    progress: Progress = lambda count: None,
) -> Run:
    engine, hardware, trace = Engine(config), config.hardware, workload.trace
    to_cycles = hardware.ns_to_cycles
    run = Run.unsent(workload, {"clock": "simulated", **config.to_json()})

    def record(jobs: list[Job]) -> None:
        for start in range(0, len(jobs), _ROWS_AT_ONCE):
            some = jobs[start : start + _ROWS_AT_ONCE]
            run.record([job.id for job in some], [outcome(job, hardware) for job in some])
        progress(len(jobs))

    columns = (workload.shape, trace.arrival_ns, trace.priority, trace.sla_us, trace.timeout_us)
    try:
        with interruptible():
            works = LocalModels(models, config).works(workload.shapes)
            for start in range(0, len(trace), _ROWS_AT_ONCE):
                rows = range(start, min(start + _ROWS_AT_ONCE, len(trace)))
                run.record(rows, [Outcome("cancelled")] * len(rows))  # stands only if the run is interrupted
                values = (column[rows.start : rows.stop].tolist() for column in columns)
                for shape, arrival_ns, priority, sla_us, timeout_us in zip(*values, strict=True):
                    sla_cycles = sla_us and to_cycles(1000 * sla_us)
                    timeout_cycles = timeout_us and to_cycles(1000 * timeout_us)
                    engine.submit(works[shape], to_cycles(arrival_ns), priority, sla_cycles, timeout_cycles)
                record(engine.advance(engine.now_cycle))
            record(engine.finish())
    except KeyboardInterrupt:
        raise Interrupted(run) from None
    if len(trace) > _MANY_ROWS:
        # Pricing again would be a small part of so long a run, and its report needs the room.
        engine.costs.forget()
        works.clear()
        gc.collect()
    return run
