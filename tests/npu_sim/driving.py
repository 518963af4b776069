"""Builds requests, and feeds the engine the same ones that the reference scheduler takes."""

from dataclasses import replace

from npu_sim import Engine, Hardware
from npu_sim.models.model import FixedLatency, Model, QueueConfig
from npu_sim.scheduling.task import NEVER
from npu_sim.timing.costs import Costs
from tests.npu_sim.reference import Outcome

MS = Hardware().ms_to_cycles(1)


def fixed_work(cycles, estimate=None, *, name="model", checkpoint_bytes=0, levels=3, hardware=None):
    hardware = hardware or Hardware()
    timing = FixedLatency(((1, cycles * 1e3 / hardware.frequency_hz),), checkpoint_bytes)
    work = Costs(hardware).work(Model(name, timing, queue=QueueConfig(levels, (levels + 1) // 2)))
    return replace(work, predicted_cycles=estimate or work.isolated_cycles)


def drive(config, requests, step=None):
    """Returns the engine and the jobs as they ended. `step(engine, cycle)` may advance it up to `cycle`."""
    events = [(request.arrival_cycle, False, n) for n, request in enumerate(requests)]
    events += [
        (each.cancel_cycle, True, n) for n, each in enumerate(requests) if each.cancel_cycle is not None
    ]
    engine, jobs, ended = Engine(config), {}, []
    for cycle, cancels, number in sorted(events):
        ended += step(engine, cycle) if step else []
        if cancels:
            engine.cancel(jobs[number], cycle)
        else:
            work, _, priority, timeout_cycles, _ = requests[number]
            jobs[number] = engine.submit(work, cycle, priority, timeout_cycles=timeout_cycles)
    ended += step(engine, NEVER) if step else []
    return engine, ended + engine.finish()


def outcomes(jobs):
    return [
        Outcome(
            job.status,
            None if job.start_cycle == NEVER else job.start_cycle,
            job.finish_cycle,
            job.preemptions,
            job.npu,
        )
        for job in sorted(jobs)
    ]
