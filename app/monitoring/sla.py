"""Latency and SLA figures for one priority, in bounded memory."""

import math
from bisect import bisect_left
from collections import defaultdict
from typing import Any

LATENCY_BOUNDS_S = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60)
SLOWDOWN_BOUNDS = (1, 1.25, 1.5, 2, 3, 4, 6, 8, 16, 32, 64, 128, 256, 1024)
# Percentiles come from bins that keep a latency's leading bits. Eight make a bin under 1% wide.
_KEPT_BITS = 8


class Histogram:
    """Counts of values in fixed buckets, with their sum and the largest.

    `counts[i]` is the values above bound i - 1 and up to bound i; the last is those above all.
    """

    __slots__ = ("bounds", "counts", "largest", "total")

    def __init__(self, bounds: tuple[float, ...]) -> None:
        self.bounds = bounds
        self.counts = [0] * (len(bounds) + 1)
        self.total = self.largest = 0.0

    def add(self, value: float) -> None:
        """Count one value."""
        self.counts[bisect_left(self.bounds, value)] += 1
        self.total += value
        if value > self.largest:
            self.largest = value


class PriorityCounters:
    """The counts, latencies and slowdowns of one priority's requests."""

    def __init__(self) -> None:
        self.ok = self.failed = self.late = 0
        self.latency_s = Histogram(LATENCY_BOUNDS_S)
        self.slowdown = Histogram(SLOWDOWN_BOUNDS)
        self._bins_ns: defaultdict[int, int] = defaultdict(int)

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
        self._bins_ns[_bin_top_ns(latency_ns)] += 1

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
        rank = math.ceil(percent * self.ok / 100)
        for top_ns in sorted(self._bins_ns):
            rank -= self._bins_ns[top_ns]
            if rank <= 0:
                return round(min(top_ns / 1e6, self.latency_s.largest * 1e3), 6)
        return None


def _bin_top_ns(latency_ns: int) -> int:
    """The largest latency in the same bin. Bins go by their tops, so a percentile is never understated."""
    dropped_bits = max(latency_ns.bit_length() - _KEPT_BITS, 0)
    width_ns: int = 2**dropped_bits
    bottom_ns = latency_ns - latency_ns % width_ns
    return bottom_ns + width_ns - 1
