"""Latency and SLA figures for one priority, in bounded memory."""

from bisect import bisect_left
from typing import Any

from .quantiles import DurationBins

LATENCY_BOUNDS_S = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60)
SLOWDOWN_BOUNDS = (1, 1.25, 1.5, 2, 3, 4, 6, 8, 16, 32, 64, 128, 256, 1024)


class Histogram:
    """Counts of values in fixed buckets, with their sum.

    `counts[i]` is the values above bound i - 1 and up to bound i; the last is those above all.
    """

    __slots__ = ("bounds", "counts", "total")

    def __init__(self, bounds: tuple[float, ...]) -> None:
        self.bounds = bounds
        self.counts = [0] * (len(bounds) + 1)
        self.total = 0.0

    def add(self, value: float) -> None:
        """Count one value."""
        self.counts[bisect_left(self.bounds, value)] += 1
        self.total += value


class PriorityCounters:
    """The counts, latencies and slowdowns of one priority's requests."""

    def __init__(self) -> None:
        self.ok = self.failed = self.late = 0
        self.latency_s = Histogram(LATENCY_BOUNDS_S)
        self.slowdown = Histogram(SLOWDOWN_BOUNDS)
        self._bins = DurationBins()

    @property
    def requests(self) -> int:
        """The number of requests that have ended."""
        return self.ok + self.failed

    @property
    def violations(self) -> int:
        """The number of requests that were late or did not succeed."""
        return self.late + self.failed

    def add_success(self, latency_ns: int, slowdown: float, late: bool) -> None:
        """Count a request that succeeded."""
        self.ok += 1
        if late:
            self.late += 1
        self.latency_s.add(latency_ns / 1e9)
        self.slowdown.add(slowdown)
        self._bins.add(latency_ns)

    def report(self) -> dict[str, Any]:
        """The figures as /v2/npu/sla gives them. No data is None, never 0."""
        ok, requests = self.ok, self.requests
        return {
            "requests": requests,
            "ok": ok,
            "sla_violations": self.violations,
            "sla_violation_rate": self.violations / requests if requests else None,
            "antt": self.slowdown.total / ok if ok else None,
            "latency_ms": {
                "mean": round(self.latency_s.total * 1e3 / ok, 6) if ok else None,
                **{f"p{percent}": self._percentile_ms(percent) for percent in (50, 95, 99)},
                "max": self._percentile_ms(100),
            },
        }

    def _percentile_ms(self, percent: int) -> float | None:
        latency_ns = self._bins.quantile_ns(percent / 100)
        return None if latency_ns is None else round(latency_ns / 1e6, 6)
