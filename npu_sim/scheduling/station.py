"""A station: one queue of executions, and the workers that serve it."""

from abc import ABC, abstractmethod

from npu_sim.scheduling.execution import Execution
from npu_sim.scheduling.task import NEVER, Task


class Station(ABC):
    """What a program needs of the place where its executions run. An NPU is a station with one worker."""

    def __init__(self, index: int) -> None:
        self.index = index
        self.unfinished = 0  # requests routed here that have not ended
        self.held_cycles = 0  # estimated work that a batcher has yet to offer

    @abstractmethod
    def offer(self, execution: Execution, now: int) -> None:
        """Queue an execution."""

    @abstractmethod
    def withdraw(self, execution: Execution, now: int) -> None:
        """Take an execution away, whether it waits or runs."""

    @abstractmethod
    def sure_to_start(self, alike: int) -> list[Execution]:
        """The executions that idle workers will take at this very cycle, as far as that is known.

        The caller has `alike` waiting, and does not mind which of them is named.
        """

    @abstractmethod
    def cycle_of_progress(self, execution: Execution, progress_cycles: int) -> int:
        """When an execution that has started will have come so far, or NEVER if it must first be resumed."""

    @abstractmethod
    def backlog_cycles(self, now: int) -> int:
        """All the work here, by the estimates."""

    @abstractmethod
    def ahead_cycles(
        self, arrival: Task, now: int, *, most_tasks: int = NEVER, apart_from: Task | None = None
    ) -> int:
        """The part of the backlog that would run before a new task, if nothing more arrived.

        Once more than `most_tasks` are found to be ahead, all that wait are counted.
        """
