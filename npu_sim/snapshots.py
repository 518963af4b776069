"""How an engine stands at one moment, as plain values for monitoring."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

from npu_sim.programs.queued import ModelQueue
from npu_sim.requests.job import Job
from npu_sim.scheduling.contexts import Usage
from npu_sim.scheduling.execution import Execution, Span
from npu_sim.scheduling.npu import YIELDING, Npu
from npu_sim.scheduling.policies.prema import tokens
from npu_sim.scheduling.pool import Workers
from npu_sim.scheduling.settings import Settings
from npu_sim.scheduling.task import NEVER, Task


class StepOf(NamedTuple):
    """The request to an ensemble for which a task runs. A nested step's name is a path, such as `outer/inner`."""

    request_id: int
    ensemble: str
    step: str


class TaskRow(NamedTuple):
    """An unfinished task. `job` is its request or step or, for a batch, the execution that serves several."""

    job: Job | Execution
    npu: int  # -1 on the host, and in the queue of a model's own instances
    state: str
    tokens: float
    executed_cycles: int
    waited_cycles: int
    instance: int  # of its model's own, once it runs on one; otherwise -1
    steps: list[StepOf]  # none for a direct request, and perhaps several for a batch


class NpuReport(NamedTuple):
    """One NPU. Instances on it count in `busy_cycles`, and in nothing else."""

    busy_cycles: int
    usage: Usage
    waiting: int
    running: int
    open_spans: list[Span]  # of the turn in progress


class InstancesReport(NamedTuple):
    """The instances of one model."""

    model: str
    version: int
    instances: int
    waiting: int
    running: int
    open_spans: list[Span]


def npu_report(npu: Npu, now: int) -> NpuReport:
    """How one NPU stands."""
    busy_cycles = npu.busy_cycles(now) + npu.device.instance_cycles(now)
    if npu.current is None:
        return NpuReport(busy_cycles, replace(npu.usage), len(npu.waiting), 0, [])
    return NpuReport(busy_cycles, replace(npu.usage), len(npu.waiting), 1, list(npu.current.spans(now)))


def instance_reports(workers: Workers, now: int) -> list[InstancesReport]:
    """How each model's own instances stand."""
    reports = []
    for model, stations in workers.instances():
        running = [execution for station in stations for execution in station.running]
        spans = [span for execution in running for span in execution.spans(now)]
        waiting = sum(len(station.waiting) for station in stations)
        count = workers.instance_count(model)
        reports.append(InstancesReport(model.name, model.version, count, waiting, len(running), spans))
    return reports


def waiting_counts(unfinished: Iterable[Job]) -> Counter[tuple[str, int]]:
    """By model and version. An ensemble waits only through its steps, and a held reply is done."""
    return Counter(
        (job.model, job.work.model.version)
        for job in unfinished
        if not job.steps
        and job.done_cycle == NEVER
        and (job.execution is None or not job.execution.has_worker)
    )


def task_table(
    workers: Workers, jobs: Mapping[Task, Job], config: Settings, now: int, limit: int
) -> list[TaskRow]:
    """The first `limit` tasks. `jobs` has each request and step by its own task."""
    rows = []
    for execution, npu, state, executed_cycles in islice(_tasks(workers, now), limit):
        task = execution.task
        held_tokens = float(tokens(task, now, config.period_cycles))
        job = jobs.get(task, execution)
        times = executed_cycles, task.waited_cycles(now)
        members = execution.owner.members(execution) if isinstance(execution.owner, ModelQueue) else []
        steps = [_step_of(member) for member in members if member.parent is not None]
        rows.append(TaskRow(job, npu, state, held_tokens, *times, execution.instance, steps))
    return rows


def _step_of(job: Job) -> StepOf:
    names = []
    while job.parent is not None:
        names.append(job.step_name or job.model)
        job = job.parent
    return StepOf(job.id, job.model, "/".join(reversed(names)))


def _tasks(workers: Workers, now: int) -> Iterator[tuple[Execution, int, str, int]]:
    own = [station for _, stations in workers.instances() for station in stations]
    for npu in workers.npus:
        if npu.current is not None:
            yield npu.current, npu.index, _state(npu, now), npu.progress_cycles(npu.current.task, now)
    for station in own:
        for execution in station.running:
            yield execution, execution.npu, "running", max(now - execution.task.began_cycle, 0)
    for npu in workers.npus:
        for task, execution in npu.waiting.items():
            yield execution, npu.index, "preempted" if task.turns else "waiting", task.executed_cycles
    for station in own:
        for execution in station.waiting.values():
            yield execution, station.index, "waiting", 0


def _state(npu: Npu, now: int) -> str:
    if npu.phase == YIELDING:
        return "checkpointing"
    return "restoring" if npu.is_restoring(now) else "running"
