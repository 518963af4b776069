"""The engine: requests and times go in, events and results come out. It has no clock of its own."""

from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

from npu_sim.config import SimConfig
from npu_sim.errors import InputError, require_number
from npu_sim.programs.base import Dispatcher
from npu_sim.programs.builtin import PROGRAMS
from npu_sim.requests.draws import Draws
from npu_sim.requests.job import Job
from npu_sim.requests.request import Request, check_request
from npu_sim.requests.result import Result, result_of
from npu_sim.scheduling.agenda import Agenda
from npu_sim.scheduling.contexts import Usage
from npu_sim.scheduling.execution import Execution, Span
from npu_sim.scheduling.npu import YIELDING, Npu
from npu_sim.scheduling.policies.builtin import new_policy
from npu_sim.scheduling.policies.prema import tokens
from npu_sim.scheduling.pool import Pool
from npu_sim.scheduling.routers import ROUTERS
from npu_sim.scheduling.task import NEVER
from npu_sim.timing.costs import Work, shared_costs


class TaskRow(NamedTuple):
    """An unfinished task. `job` is its request or, for a batch, the execution that serves several."""

    job: Job | Execution
    npu: int
    state: str
    tokens: float
    executed_cycles: int
    waited_cycles: int


class NpuReport(NamedTuple):
    """One NPU at the engine's present cycle."""

    busy_cycles: int
    usage: Usage
    waiting: int
    running: int
    open_spans: list[Span]  # of the turn in progress


class Engine:
    """A deterministic scheduler in integer cycles that holds only unfinished work.

    Results do not depend on how time is stepped: any calls to `advance` between the same submissions give the
    same results. `seed` and a request's id decide what is drawn for it, and ids count from `first_id`.
    `on_span` is told of each stretch of an NPU's time once it is over.
    """

    def __init__(
        self,
        config: SimConfig | None = None,
        *,
        seed: int = 0,
        first_id: int = 0,
        on_span: Callable[[Span], None] | None = None,
    ) -> None:
        require_number("seed", seed, 0, 2**63, whole=True)
        self.config = config = config or SimConfig()
        self.costs = shared_costs(config.hardware, config.predictor)
        self.next_id = first_id
        self._draws = Draws(seed)
        self._agenda = Agenda()
        self.npus = [
            Npu(index, config, new_policy(config), self._agenda, on_span) for index in range(config.npus)
        ]
        pool = Pool(self.npus, ROUTERS[config.router])
        self._dispatcher = Dispatcher(config, self.costs, self._agenda, pool, PROGRAMS)
        self._dispatcher.task_count = first_id

    @property
    def now_cycle(self) -> int:
        """The cycle that the engine has reached."""
        return self._agenda.now_cycle

    def work_for(self, request: Request, number: int) -> Work:
        """The work that a request is if it gets the id `number`. Nothing is run."""
        model, input_length, output_length = request.model, request.input_length, request.output_length
        if model.lengths is not None and 0 <= input_length <= model.max_input_length:
            input_length, output_length = self._draws.lengths(
                model.lengths, input_length, output_length, number
            )
        return self.costs.work(model, request.batch, input_length, output_length)

    def accept(self, request: Request) -> Job:
        """A request arrives. Every driver comes in here, so what it leaves out is settled the same way."""
        check_request(request)
        return self._arrive(
            self.work_for(request, self.next_id),
            self.config.hardware.ns_to_cycles(request.arrival_ns),
            request.priority,
            self._limit_cycles("sla_ns", request.sla_ns),
            self._limit_cycles("timeout_ns", request.timeout_ns),
            request,
        )

    def submit(
        self,
        work: Work,
        arrival_cycle: int,
        priority: int | str = 0,
        sla_cycles: int = 0,
        timeout_cycles: int = 0,
        tag: Any = None,
        shape_key: Hashable = None,
    ) -> Job:
        """The same as `accept`, for a caller who has the work in hand and counts in cycles."""
        for name, cycles in (("sla_cycles", sla_cycles), ("timeout_cycles", timeout_cycles)):
            if cycles < 0:
                raise InputError(f"{name} must be 0 or more, not {cycles}.")
        sla_ns = self.config.hardware.cycles_to_ns(sla_cycles)
        request = Request(work.model, 0, sla_ns=sla_ns, shape_key=shape_key, tag=tag)
        return self._arrive(work, arrival_cycle, priority, sla_cycles, timeout_cycles, request)

    def cancel(self, job: Job, cycle: int) -> None:
        """End a request now, unless it has ended by then. Running work stops at once."""
        self._move_to(cycle)
        if job.status == "pending":
            self._dispatcher.program(job.work.model).cancel(job, cycle)

    def stall(self, npu_index: int, cycle: int, duration_cycles: int) -> None:
        """A fault: that NPU does nothing for a time, then carries on where it was. Time-outs still fire."""
        require_number("npu_index", int(npu_index), 0, len(self.npus) - 1)
        if duration_cycles < 0:
            raise InputError(f"duration_cycles must be 0 or more, not {duration_cycles}.")
        self._move_to(cycle)
        self.npus[npu_index].stall(cycle, duration_cycles)

    def advance(self, cycle: int) -> list[Job]:
        """Move to `cycle`, and return the requests that have ended since the last call, in that order."""
        self._move_to(cycle)
        ended, self._dispatcher.ended = self._dispatcher.ended, []
        return ended

    def next_event_cycle(self) -> int | None:
        """The earliest cycle at which `advance` has something to do, or None if the engine is empty."""
        cycle = self.now_cycle if self._dispatcher.ended else self._agenda.next_cycle()
        return cycle if cycle < NEVER else None

    def finish(self) -> list[Job]:
        """Run until nothing is left, and return what `advance` would."""
        self._agenda.run_until(NEVER)
        return self.advance(self.now_cycle)

    def result(self, job: Job) -> Result:
        """What is reported of a request."""
        return result_of(job, self.config.hardware)

    def npu_reports(self) -> list[NpuReport]:
        """How each NPU stands now."""
        now = self.now_cycle
        return [
            NpuReport(
                npu.busy_cycles(now),
                replace(npu.usage),
                len(npu.waiting),
                0 if npu.current is None else 1,
                [] if npu.current is None else list(npu.current.spans(npu.index, now)),
            )
            for npu in self.npus
        ]

    def waiting_counts(self) -> Counter[tuple[str, int]]:
        """How many unfinished requests are not on a worker, by model and version."""
        return Counter(
            (job.model, job.work.model.version)
            for job in self._dispatcher.unfinished.values()
            if job.station is not None and (job.execution is None or not job.execution.has_worker)
        )

    def task_table(self, limit: int = 1000) -> list[TaskRow]:
        """The tasks on the NPUs, then those that wait, up to `limit` in all."""
        rows = [self._row(npu, npu.current) for npu in self.npus if npu.current is not None]
        for npu in self.npus:
            waiting = islice(npu.waiting.values(), max(limit - len(rows), 0))
            rows += [self._row(npu, execution) for execution in waiting]
        return rows[:limit]

    def _arrive(
        self,
        work: Work,
        arrival_cycle: int,
        priority: int | str,
        sla_cycles: int,
        timeout_cycles: int,
        request: Request,
    ) -> Job:
        self._move_to(arrival_cycle)
        job = self._dispatcher.new_job(self.next_id, work, arrival_cycle, priority, sla_cycles)
        job.timeout_cycles, job.sla_ns = timeout_cycles, request.sla_ns
        job.shape_key, job.tag = request.shape_key, request.tag
        self.next_id += 1
        self._dispatcher.submit(job, arrival_cycle)
        return job

    def _limit_cycles(self, name: str, limit_ns: int) -> int:
        """A limit that is given stays one, however short it is."""
        if limit_ns < 0:
            raise InputError(f"{name} must be 0 or more, not {limit_ns}.")
        return max(self.config.hardware.ns_to_cycles(limit_ns), 1) if limit_ns else 0

    def _move_to(self, cycle: int) -> None:
        if cycle < self.now_cycle:
            raise InputError(
                f"Time cannot go back from cycle {self.now_cycle} to {cycle}: give events in order."
            )
        self._agenda.run_until(cycle)
        self._agenda.now_cycle = cycle

    def _row(self, npu: Npu, execution: Execution) -> TaskRow:
        now, task = self.now_cycle, execution.task
        if execution is not npu.current:
            state = "preempted" if task.turns else "waiting"
        elif npu.phase == YIELDING:
            state = "checkpointing"
        else:
            state = "restoring" if npu.is_restoring(now) else "running"
        return TaskRow(
            self._dispatcher.unfinished.get(task, execution),
            npu.index,
            state,
            float(tokens(task, now, self.config.period_cycles)),
            npu.progress_cycles(task, now),
            task.waited_cycles(now),
        )
