"""A quote: the times of some requests, and the work that they would bring to each pool. Nothing is run."""

from collections.abc import Iterable
from typing import TypedDict

from npu_sim.scheduling.pool import pool_size
from npu_sim.scheduling.settings import Settings
from npu_sim.timing.work import Work


class Quote(TypedDict):
    """Plain values, as a server sends them. Each list has an element for each request."""

    isolated_ns: list[int]
    predicted_ns: list[int]
    work_ns: list[dict[str, int]]  # by pool: the isolated time of what really runs there
    pools: dict[str, tuple[int, int]]  # each one's workers: on each NPU, and on the host


def quote(works: Iterable[Work], config: Settings) -> Quote:
    """The quote for some requests under a scheduler. The shared pool's name is empty."""
    to_ns = config.hardware.cycles_to_ns
    quoted = Quote(isolated_ns=[], predicted_ns=[], work_ns=[], pools={})
    for work in works:
        by_pool: dict[str, int] = {}
        for part, runs in work.executions():
            name, workers = pool_size(part.model, config)
            quoted["pools"][name] = (workers.per_npu, workers.on_host)
            by_pool[name] = by_pool.get(name, 0) + runs * to_ns(part.isolated_cycles)
        quoted["isolated_ns"].append(work.idle_latency_ns(config.hardware))
        quoted["predicted_ns"].append(to_ns(work.predicted_cycles))
        quoted["work_ns"].append(by_pool)
    return quoted
