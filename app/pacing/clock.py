"""Virtual time: tied to the wall clock, or jumping from event to event."""

import time
from collections.abc import Callable
from fractions import Fraction
from typing import Protocol

from .alarm import Alarm


class Clock(Protocol):
    """The source of virtual time for a live engine."""

    def now_ns(self) -> int:
        """Virtual nanoseconds since the start. Never decreases."""

    def reach(self, virtual_ns: int, retry: Callable[[], None]) -> bool:
        """True if it is now `virtual_ns` or later; if not, `retry` is called at about that time.

        Only the latest `retry` is remembered.
        """

    def close(self) -> None: ...


class PacedClock:
    """A clock that runs at `speed` times the wall clock.

    Every time is worked out from the one start instant, in whole numbers, so errors never add up.
    The wall clock is `perf_counter`, because on Windows `monotonic` steps by 15.6 ms. An alarm is only
    ever given a wait, never an instant, so it need not share this clock's origin.
    """

    def __init__(self, speed: float, alarm: Alarm, wall_ns: Callable[[], int] = time.perf_counter_ns) -> None:
        self._virtual_step, self._wall_step = Fraction(str(speed)).as_integer_ratio()
        self._alarm = alarm
        self._wall_ns = wall_ns
        self._start_ns = wall_ns()

    def now_ns(self) -> int:
        return (self._wall_ns() - self._start_ns) * self._virtual_step // self._wall_step

    def reach(self, virtual_ns: int, retry: Callable[[], None]) -> bool:
        # Rounded up, so that the clock has reached `virtual_ns` by then.
        since_start_ns = (virtual_ns * self._wall_step + self._virtual_step - 1) // self._virtual_step
        due_ns = self._start_ns + since_start_ns
        wait_ns = due_ns - self._wall_ns()
        if wait_ns > 0:
            self._alarm.set(wait_ns, retry)
        return wait_ns <= 0

    def close(self) -> None:
        self._alarm.close()


class JumpingClock:
    """A clock that never waits: it stands still until asked for a later time, and is then there."""

    def __init__(self) -> None:
        self._now_ns = 0

    def now_ns(self) -> int:
        return self._now_ns

    def reach(self, virtual_ns: int, retry: Callable[[], None]) -> bool:
        self._now_ns = max(self._now_ns, virtual_ns)
        return True

    def close(self) -> None:
        """Nothing is held."""
