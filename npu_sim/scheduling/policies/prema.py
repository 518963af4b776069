"""Algorithm 2 of the paper, twice: as it is printed, and in O(log n). A test holds the two equal."""

from collections.abc import Sequence
from fractions import Fraction

from npu_sim.scheduling.policies.base import ScanningPolicy
from npu_sim.scheduling.policies.promotions import PromotingPolicy
from npu_sim.scheduling.settings import Settings
from npu_sim.scheduling.task import NEVER, Task


def tokens(task: Task, now: int, period_cycles: int) -> Fraction:
    """What a task was granted at the last period boundary: weight x (1 + waited / estimate)."""
    waited_cycles = task.waited_cycles(now - now % period_cycles)
    return _exact(task.weight) * (1 + Fraction(waited_cycles, task.estimate_cycles))


def _exact(weight: float) -> Fraction:
    """The decimal that the user wrote, so that three times 0.1 reaches 0.3."""
    return Fraction(str(weight))


class PlainPrema(ScanningPolicy):
    """Algorithm 2 as printed. It looks at every task in every period, so it is slow, and easy to change."""

    def choose(self, tasks: Sequence[Task], running: Task | None, now: int) -> Task:
        granted = {task: tokens(task, now, self.config.period_cycles) for task in tasks}
        most = max(granted.values())
        threshold = max(level for level in map(_exact, self.config.weights) if level <= most)
        candidates = [task for task in tasks if granted[task] >= threshold]
        return min(candidates, key=lambda task: (task.remaining_cycles, task is not running))


class TokenPolicy(PromotingPolicy):
    """Finds Algorithm 2's candidates without a scan. It gives the same answers for two reasons.

    The threshold is the highest that any task has reached, and the candidates are those that have reached
    it. So they are exactly the tasks with the fewest thresholds still ahead of them, and ranking by that
    count puts them first.

    A waiting task's tokens grow linearly, so the boundary at which it reaches its next threshold can be
    computed. No rank changes at any other boundary, so nothing needs to wake there.
    """

    def __init__(self, config: Settings) -> None:
        super().__init__(config)
        self._period_cycles = config.period_cycles
        self._wait_ratios: dict[float, list[tuple[int, int]]] = {}

    def waits_ahead_cycles(self, task: Task, now: int) -> list[int]:
        """For each threshold that the task has yet to reach, the total wait that reaches it."""
        ratios = self._ratios(task.weight)
        if not ratios:
            return []
        waited_cycles = task.waited_cycles(now - now % self._period_cycles)
        waits_cycles = [_divide_up(task.estimate_cycles * above, below) for above, below in ratios]
        return [wait_cycles for wait_cycles in waits_cycles if wait_cycles > waited_cycles]

    def promotion_cycle(self, task: Task, now: int) -> int:
        waits_cycles = self.waits_ahead_cycles(task, now)
        if not waits_cycles:
            return NEVER
        earned_cycle = task.arrival_cycle + task.served_cycles + waits_cycles[0]
        # Tokens are granted only at a boundary, and this one's are already counted.
        return _divide_up(max(earned_cycle, now + 1), self._period_cycles) * self._period_cycles

    def _ratios(self, weight: float) -> list[tuple[int, int]]:
        """Tokens reach a threshold when waited / estimate reaches threshold / weight - 1."""
        if weight not in self._wait_ratios:
            self._wait_ratios[weight] = [
                (_exact(threshold) / _exact(weight) - 1).as_integer_ratio()
                for threshold in self.config.weights
                if threshold > weight
            ]
        return self._wait_ratios[weight]


class Prema(TokenPolicy):
    """The paper's policy: the least remaining estimate among the candidates."""

    def rank(self, task: Task, now: int) -> tuple[int, int]:
        return len(self.waits_ahead_cycles(task, now)), task.remaining_cycles


class EarliestCandidate(TokenPolicy):
    """The paper's TOKEN baseline: the earliest arrival among the candidates."""

    def rank(self, task: Task, now: int) -> tuple[int, int]:
        return len(self.waits_ahead_cycles(task, now)), task.id


def _divide_up(dividend: int, divisor: int) -> int:
    return (dividend + divisor - 1) // divisor
