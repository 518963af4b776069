"""The agenda: one order for everything that happens in an engine.

Events are ordered by cycle, then by kind, then by when they were set. Within one cycle:

    COMPLETION   work, a save or a restore ends
    ALARM        a time-out, or a batcher's delay, runs out
    STEP         a request whose last step has ended goes on
    (arrivals and cancellations, which come from the engine's caller)
    DECISION     a scheduler chooses who runs

More arrivals may yet come at the present cycle, so its decisions are made only when time moves past it.
"""

from collections.abc import Callable
from heapq import heapify, heappop, heappush
from typing import Final

from npu_sim.scheduling.task import NEVER

COMPLETION: Final = 0
ALARM: Final = 1
STEP: Final = 2
DECISION: Final = 3

_NOT_SET: Final = -1


class Timer:
    """An action that can be set for a cycle, moved and cleared. It is told the cycle at which it runs."""

    __slots__ = ("action", "cycle", "kind", "serial")

    def __init__(self, kind: int, action: Callable[[int], None]) -> None:
        self.kind = kind
        self.action = action
        self.cycle: int = NEVER
        self.serial: int = _NOT_SET  # of its one live entry in the agenda


class Agenda:
    """The timers that are set. Moving or clearing one leaves a stale entry, which is skipped."""

    def __init__(self) -> None:
        self.now_cycle = 0
        self._entries: list[tuple[int, int, int, Timer]] = []
        self._serial = 0
        self._stale_count = 0

    def set(self, timer: Timer, cycle: int) -> None:
        """Run the timer at `cycle`, in place of any earlier setting."""
        if timer.cycle == cycle:
            return
        self.clear(timer)
        self._serial += 1
        timer.cycle, timer.serial = cycle, self._serial
        heappush(self._entries, (cycle, timer.kind, timer.serial, timer))

    def clear(self, timer: Timer) -> None:
        """Unset the timer, if it is set."""
        if timer.serial == _NOT_SET:
            return
        timer.cycle, timer.serial = NEVER, _NOT_SET
        self._stale_count += 1
        # A stale entry keeps its request alive, so they go once they outnumber the live ones.
        if 2 * self._stale_count > len(self._entries):
            self._entries = [entry for entry in self._entries if entry[2] == entry[3].serial]
            heapify(self._entries)
            self._stale_count = 0

    def next_cycle(self) -> int:
        """The earliest limit at which `run_until` has something to do, or NEVER."""
        timer = self._first()
        if timer is None:
            return NEVER
        return timer.cycle + 1 if timer.kind == DECISION else timer.cycle

    def run_until(self, limit_cycle: int) -> None:
        """Run everything before `limit_cycle`, and at it everything that comes before arrivals."""
        while True:
            timer = self._first()
            if timer is None or timer.cycle > limit_cycle:
                return
            if timer.cycle == limit_cycle and timer.kind == DECISION:
                return
            heappop(self._entries)
            self.now_cycle = timer.cycle
            timer.cycle, timer.serial = NEVER, _NOT_SET
            timer.action(self.now_cycle)

    def _first(self) -> Timer | None:
        while self._entries:
            _, _, serial, timer = self._entries[0]
            if serial == timer.serial:
                return timer
            heappop(self._entries)
            self._stale_count -= 1
        return None
