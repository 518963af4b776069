"""The work that a trace brings to each pool of workers: the shared NPUs, or one model's own instances."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from npu_sim.parts import Quote


class PoolWork(NamedTuple):
    """One pool, and the isolated time of all that is to run there. The shared NPUs' name is empty."""

    name: str
    per_npu: int
    on_host: int
    work_ns: int

    def workers(self, npus: int) -> int:
        """How many executions it can run at once, in a server with so many NPUs."""
        return self.per_npu * npus + self.on_host

    def load(self, span_s: float, npus: int) -> float:
        """Its work over the time that its workers have in a span."""
        return self.work_ns / 1e9 / (span_s * self.workers(npus))

    def describe(self, npus: int) -> str:
        """Its workers in words, such as `2 host instances of 'resize'`."""
        count = self.workers(npus)
        plural = "" if count == 1 else "s"
        if not self.name:
            return f"{count:,} NPU{plural}"
        return f"{count:,} {'' if self.per_npu else 'host '}instance{plural} of '{self.name}'"


def pool_works(quoted: Quote, counts: Iterable[int]) -> tuple[PoolWork, ...]:
    """The pools' work, if each quoted shape comes so many times."""
    totals_ns: Counter[str] = Counter()
    for by_pool, count in zip(quoted["work_ns"], counts, strict=True):
        for name, work_ns in by_pool.items():
            totals_ns[name] += count * work_ns
    pools = tuple(PoolWork(name, *quoted["pools"][name], totals_ns[name]) for name in sorted(totals_ns))
    return pools or (PoolWork("", 1, 0, 0),)


def busiest(pools: Sequence[PoolWork], npus: int) -> PoolWork:
    """The pool with the most work for each of its workers."""
    return max(pools, key=lambda pool: pool.work_ns / pool.workers(npus))
