"""Quantiles of durations, in bounded memory."""

import math
from collections import Counter

# A duration is counted in the bin of its leading bits. Eight make a bin under 1% wide.
_KEPT_BITS = 8
WINDOW_S = 60


class DurationBins:
    """Counts of durations. A quantile is the top of its bin, so it is never understated."""

    def __init__(self) -> None:
        self._counts = Counter[int]()  # by the largest duration of each bin
        self._largest_ns = 0

    def add(self, duration_ns: int) -> None:
        """Count one duration."""
        width_ns = 1 << max(duration_ns.bit_length() - _KEPT_BITS, 0)
        self._counts[duration_ns - duration_ns % width_ns + width_ns - 1] += 1
        if duration_ns > self._largest_ns:
            self._largest_ns = duration_ns

    def joined(self, other: "DurationBins") -> "DurationBins":
        """The durations of both."""
        both = DurationBins()
        both._counts = self._counts + other._counts
        both._largest_ns = max(self._largest_ns, other._largest_ns)
        return both

    def quantile_ns(self, share: float) -> int | None:
        """The duration that this share of them do not exceed, or None if there are none."""
        rank = math.ceil(round(share * self._counts.total(), 6))  # 0.95 * 20 must not become 20
        for top_ns in sorted(self._counts):
            rank -= self._counts[top_ns]
            if rank <= 0:
                return min(top_ns, self._largest_ns)
        return None


class RecentDurations:
    """The durations of this window of the wall clock and of the one before, as a Prometheus summary wants."""

    def __init__(self) -> None:
        self._window = 0
        self._earlier, self._latest = DurationBins(), DurationBins()

    def add(self, duration_ns: int, now_s: float) -> None:
        """Count one duration."""
        self._move_to(now_s)
        self._latest.add(duration_ns)

    def bins(self, now_s: float) -> DurationBins:
        """Those that are still recent."""
        self._move_to(now_s)
        return self._earlier.joined(self._latest)

    def _move_to(self, now_s: float) -> None:
        window = int(now_s // WINDOW_S)
        if window != self._window:
            self._earlier = self._latest if window == self._window + 1 else DurationBins()
            self._window, self._latest = window, DurationBins()
