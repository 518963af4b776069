"""Failures and delays injected on purpose, to test clients against."""

import random
from typing import NamedTuple

from npu_sim.errors import require_number

MAX_FAULT_MS = 3_600_000


class Faults(NamedTuple):
    """Which failures and delays to inject. The defaults inject none."""

    error_rate: float = 0.0  # the share of requests that get a 503
    delay_ms: float = 0.0  # on the wall clock, whatever the speed
    delay_rate: float = 1.0  # the share of replies that are delayed


def checked_faults(error_rate: float, delay_ms: float, delay_rate: float) -> Faults:
    """The faults that the `--fault-*` flags ask for, once each is known to be in range."""
    require_number("--fault-error-rate", error_rate, 0, 1)
    require_number("--fault-delay-ms", delay_ms, 0, MAX_FAULT_MS)
    require_number("--fault-delay-rate", delay_rate, 0, 1)
    return Faults(error_rate, delay_ms, delay_rate)


class FaultInjector:
    """Chooses the requests that fail or are delayed.

    The seed and a request's place in the order of arrival decide what happens to it.
    """

    def __init__(self, faults: Faults, seed: int) -> None:
        self.faults = faults
        self.seed = seed
        self.active = bool(faults.error_rate or faults.delay_ms)
        self._random = random.Random(f"faults:{seed}")

    def draw(self) -> tuple[bool, float]:
        """Whether the next request fails, and its delay in seconds."""
        error_rate, delay_ms, delay_rate = self.faults
        # Both are always drawn, so that changing one rate does not change which requests the other picks.
        fails = self._random.random() < error_rate
        delayed = self._random.random() < delay_rate
        return fails, delay_ms / 1e3 if delayed else 0.0
