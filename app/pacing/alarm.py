"""One-shot wall-clock alarms on the running event loop.

The loop's own timers count in milliseconds, which is as long as a whole inference. On Linux a
timerfd is far closer; Python wraps it only from 3.13, hence ctypes.
"""

import asyncio
import contextlib
import ctypes
import os
import sys
import time
from collections.abc import Callable
from typing import Protocol

_LONGEST_WAIT_NS = 3600 * 10**9  # keeps any wait inside the timers' ranges


class Alarm(Protocol):
    """A timer that calls one function once, after a wait on the wall clock."""

    def set(self, wait_ns: int, ring: Callable[[], None]) -> None:
        """Call `ring` after `wait_ns`, in place of any earlier setting.

        It may ring early, so `ring` must check the time.
        """

    def close(self) -> None: ...


class LoopAlarm:
    """The portable alarm, on the event loop's own timers."""

    def __init__(self) -> None:
        self._timer: asyncio.TimerHandle | None = None

    def set(self, wait_ns: int, ring: Callable[[], None]) -> None:
        self.close()
        wait_s = min(wait_ns, _LONGEST_WAIT_NS) / 1e9
        self._timer = asyncio.get_running_loop().call_later(wait_s, ring)

    def close(self) -> None:
        if self._timer is not None:
            self._timer.cancel()


class TimerfdAlarm:
    """Linux's alarm, which is accurate to well under a millisecond."""

    def __init__(self) -> None:
        self._libc = ctypes.CDLL(None, use_errno=True)
        flags = os.O_NONBLOCK | os.O_CLOEXEC
        self._descriptor: int = _checked(self._libc.timerfd_create(time.CLOCK_MONOTONIC, flags))
        # struct itimerspec: the repeat interval, left at zero, then the wait; each as (s, ns).
        self._setting = (ctypes.c_long * 4)()
        self._ring: Callable[[], None] = lambda: None
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(self._descriptor, self._expired)

    def set(self, wait_ns: int, ring: Callable[[], None]) -> None:
        self._ring = ring
        self._setting[2], self._setting[3] = divmod(min(wait_ns, _LONGEST_WAIT_NS), 10**9)
        _checked(self._libc.timerfd_settime(self._descriptor, 0, self._setting, None))

    def close(self) -> None:
        self._loop.remove_reader(self._descriptor)
        os.close(self._descriptor)

    def _expired(self) -> None:
        # There is nothing to read if the alarm was set again since it went off.
        with contextlib.suppress(BlockingIOError):
            os.read(self._descriptor, 8)
        self._ring()


def best_alarm() -> Alarm:
    """The most accurate alarm that this system has."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError, AttributeError):
            return TimerfdAlarm()
    return LoopAlarm()


def _checked(result: int) -> int:
    if result < 0:
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code))
    return result
