"""The plainest program: each request is one execution."""

from npu_sim.models.model import Model, QueueConfig
from npu_sim.programs.base import Dispatcher
from npu_sim.programs.queued import ModelQueue, QueuedProgram
from npu_sim.requests.job import Job
from npu_sim.scheduling.execution import Execution
from npu_sim.scheduling.station import Station


class SingleProgram(QueuedProgram):
    """Serves a model that does not batch."""

    def new_queue(self, model: Model, station: Station) -> ModelQueue:
        return _SingleQueue(self.dispatcher, model.queue, station)


class _SingleQueue(ModelQueue):
    def __init__(self, dispatcher: Dispatcher, config: QueueConfig, station: Station) -> None:
        super().__init__(dispatcher, config, station)
        self._jobs: dict[Execution, Job] = {}

    def started(self, execution: Execution, now: int) -> None:
        job = self._jobs[execution]
        job.start_cycle = now
        self._stop_watching(job)

    def finished(self, execution: Execution, now: int) -> None:
        self._end(self._jobs.pop(execution), "ok", now)

    def _enqueue(self, job: Job, now: int) -> None:
        job.execution = Execution(job.task, job.work, job.priority_name, self)
        self._jobs[job.execution] = job
        self._station.offer(job.execution, now)

    def _withdraw(self, job: Job, now: int) -> None:
        assert job.execution is not None
        if job in self._unstarted:
            self._stop_watching(job)
        del self._jobs[job.execution]
        self._station.withdraw(job.execution, now)

    def _about_to_start(self, size: int) -> list[Job]:
        """Known only if the worker has nothing but those requests to choose from."""
        choices = self._station.choices()
        if not choices or len(choices) != size:
            return []
        first = self._jobs.get(next(iter(choices)))
        return [first] if first is not None and first in self._unstarted else []
