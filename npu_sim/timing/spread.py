"""The spread of a model's time: how one execution differs from the mean.

A request has one *time draw*, a whole number from 1 to `DRAW_COUNT`. It picks a quantile of the spread, so the
same request is equally lucky under every scheduler. A draw of 0 means the mean.
"""

from collections.abc import Sequence
from dataclasses import replace
from hashlib import blake2b
from typing import Final

from npu_sim.timing.plan import FixedPlan
from npu_sim.timing.work import Work

DRAW_COUNT: Final = 2**31


def time_draw(uniform: float) -> int:
    """The draw for a number in [0, 1)."""
    return 1 + int(uniform * DRAW_COUNT)


def step_draw(request_draw: int, step_name: str, run: int) -> int:
    """The draw of one run of a step. It follows from its request's, and is independent of the other steps'."""
    if not request_draw:
        return 0
    digest = blake2b(f"{request_draw} {run} {step_name}".encode(errors="replace"), digest_size=8).digest()
    return 1 + int.from_bytes(digest) % DRAW_COUNT


def drawn_work(work: Work, draw: int) -> Work:
    """The work as it really runs this time. Its estimate stays the mean, which is all that a policy sees."""
    if not draw or not work.model.spread:
        return work
    assert isinstance(work.plan, FixedPlan)
    cycles = max(1, round(work.isolated_cycles * _quantile(work.model.spread, (draw - 0.5) / DRAW_COUNT)))
    return replace(work, isolated_cycles=cycles, plan=work.plan._replace(cycles=cycles))


def mean_factor(spread: Sequence[float]) -> float:
    """The mean of the factors that a spread gives."""
    return (sum(spread) - (spread[0] + spread[-1]) / 2) / (len(spread) - 1)


def _quantile(spread: Sequence[float], share: float) -> float:
    place = share * (len(spread) - 1)
    below = int(place)
    return spread[below] + (spread[below + 1] - spread[below]) * (place - below)
