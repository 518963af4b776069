"""What the programs that queue requests share: routing, admission control and Triton's queue policy."""

from abc import abstractmethod
from collections import Counter
from functools import partial

from npu_sim.models.model import Model, QueueConfig, QueuePolicy
from npu_sim.programs.base import Dispatcher, Program
from npu_sim.requests.job import Job, Status
from npu_sim.scheduling.agenda import ALARM, Timer
from npu_sim.scheduling.execution import Owner
from npu_sim.scheduling.station import Station


class ModelQueue(Owner):
    """One model's requests at one station. Size limits and time-outs apply until a request first runs."""

    def __init__(self, dispatcher: Dispatcher, config: QueueConfig, station: Station) -> None:
        self._dispatcher = dispatcher
        self._config = config
        self._station = station
        self._unstarted: dict[Job, Timer | None] = {}  # each with its time-out, if it has one
        self._level_sizes: Counter[int] = Counter()

    def submit(self, job: Job, now: int) -> None:
        """Queue a request, or reject it."""
        self._station.unfinished += 1
        if self._dispatcher.config.admission_control and self._would_be_late(job, now):
            self._end(job, "rejected", now, "Rejected by admission control: predicted to miss its SLA")
        elif self._is_full(job):
            self._end(job, "rejected", now, "Exceeds maximum queue size")
        else:
            self._watch(job, now)
            self._enqueue(job, now)

    def cancel(self, job: Job, now: int) -> None:
        """End a request as cancelled, whether it waits or runs."""
        self._withdraw(job, now)
        self._end(job, "cancelled", now, "Request was cancelled")

    @abstractmethod
    def _enqueue(self, job: Job, now: int) -> None:
        """See that an accepted request gets an execution."""

    @abstractmethod
    def _withdraw(self, job: Job, now: int) -> None:
        """Take a request out of its execution, or out of the wait for one."""

    @abstractmethod
    def _about_to_start(self, size: int) -> list[Job]:
        """The requests that an idle worker is sure to take at this very cycle, of `size` that are counted."""

    def _predicted_latency_cycles(self, job: Job, now: int) -> int:
        return self._station.ahead_cycles(job.task, now) + job.estimate_cycles

    def _would_be_late(self, job: Job, now: int) -> bool:
        return self._predicted_latency_cycles(job, now) > job.target_cycles(
            self._dispatcher.config.sla_factor
        )

    def _is_full(self, job: Job) -> bool:
        max_size = self._policy(job).max_queue_size
        if not max_size:
            return False
        per_level = self._config.size_is_per_level
        size = self._level_sizes[job.priority] if per_level else len(self._unstarted)
        leaving = [
            each for each in self._about_to_start(size) if each.priority == job.priority or not per_level
        ]
        return size - len(leaving) >= max_size

    def _policy(self, job: Job) -> QueuePolicy:
        return self._config.level_policies.get(job.priority, self._config.default_policy)

    def _timeout_cycles(self, job: Job) -> int:
        """A request's own time-out may shorten its model's, where the queue policy allows that."""
        policy = self._policy(job)
        own_cycles = job.timeout_cycles if policy.allow_timeout_override else 0
        if not policy.default_timeout_us:
            return own_cycles
        default_cycles = self._microseconds(policy.default_timeout_us)
        return min(own_cycles or default_cycles, default_cycles)

    def _microseconds(self, time_us: int) -> int:
        return self._dispatcher.config.hardware.ns_to_cycles(1000 * time_us)

    def _watch(self, job: Job, now: int) -> None:
        timer, timeout_cycles = None, self._timeout_cycles(job)
        if timeout_cycles:
            timer = Timer(ALARM, partial(self._expire, job))
            self._dispatcher.agenda.set(timer, now + timeout_cycles)
        self._unstarted[job] = timer
        self._level_sizes[job.priority] += 1

    def _stop_watching(self, job: Job) -> None:
        timer = self._unstarted.pop(job)
        self._level_sizes[job.priority] -= 1
        if timer is not None:
            self._dispatcher.agenda.clear(timer)

    def _expire(self, job: Job, now: int) -> None:
        self._withdraw(job, now)
        self._end(job, "timeout", now, "Request timeout expired")

    def _end(self, job: Job, status: Status, now: int, reason: str = "") -> None:
        self._station.unfinished -= 1
        self._dispatcher.end(job, status, now, reason)


class QueuedProgram(Program):
    """Routes each request to a station of the model's pool, where the model has a queue of its own."""

    def __init__(self, dispatcher: Dispatcher, model: Model) -> None:
        super().__init__(dispatcher, model)
        self._pool = dispatcher.shared_pool
        self._queues: dict[Station | None, ModelQueue] = {}

    @abstractmethod
    def new_queue(self, model: Model, station: Station) -> ModelQueue:
        """The model's queue at a station that has not had one."""

    def submit(self, job: Job, now: int) -> None:
        station = self._pool.route(job.task)
        job.station, job.npu = station, station.index
        if station not in self._queues:
            self._queues[station] = self.new_queue(job.work.model, station)
        self._queues[station].submit(job, now)

    def cancel(self, job: Job, now: int) -> None:
        self._queues[job.station].cancel(job, now)
