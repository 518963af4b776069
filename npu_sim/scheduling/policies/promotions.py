"""Ranks that improve as a task waits, without waking every period to find out."""

from abc import abstractmethod

from npu_sim.scheduling.policies.base import RankedPolicy
from npu_sim.scheduling.settings import Settings
from npu_sim.scheduling.task import NEVER, Task
from npu_sim.scheduling.task_heap import TaskHeap


class PromotingPolicy(RankedPolicy):
    """Ranks a waiting task again at each cycle that `promotion_cycle` names."""

    def __init__(self, config: Settings) -> None:
        super().__init__(config)
        self._promotions = TaskHeap()

    @abstractmethod
    def promotion_cycle(self, task: Task, now: int) -> int:
        """The first cycle after `now` at which its rank will change if it goes on waiting, or NEVER."""

    def add(self, task: Task, now: int) -> None:
        super().add(task, now)
        cycle = self.promotion_cycle(task, now)
        if cycle == NEVER:
            self._promotions.discard(task)
        else:
            self._promotions.put(task, cycle)

    def remove(self, task: Task) -> None:
        super().remove(task)
        self._promotions.discard(task)

    def pop(self, now: int) -> Task:
        self._promote(now)
        task = super().pop(now)
        self._promotions.discard(task)
        self.wake_cycle = self._next_promotion_cycle()
        return task

    def challenger(self, running: Task, now: int) -> Task | None:
        self._promote(now)
        self.wake_cycle = self._next_promotion_cycle()
        return super().challenger(running, now)

    def _promote(self, now: int) -> None:
        while self._next_promotion_cycle() <= now:
            self.add(self._promotions.first(), now)

    def _next_promotion_cycle(self) -> int:
        cycle: int = self._promotions.first_key() if self._promotions else NEVER
        return cycle
