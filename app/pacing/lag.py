"""How far the server has fallen behind the wall clock. Virtual latencies never depend on it."""

import logging
import time

logger = logging.getLogger(__name__)

LATE_NS = 100_000_000  # anything less is the ordinary jitter of a busy machine
_LOGGED_PAUSE_S = 1.0
TICK_S = 0.1  # of uvicorn's main loop


class WallClockLag:
    """Counts the replies that left late on the wall clock, and the time lost to pauses of the server."""

    def __init__(self) -> None:
        self.late_replies = self.worst_reply_ns = 0
        self.paused_s = 0.0
        self._last_tick_s: float | None = None

    def note_reply(self, late_ns: int) -> None:
        """Count a reply that left `late_ns` after it was due."""
        self.late_replies += 1
        self.worst_reply_ns = max(self.worst_reply_ns, late_ns)

    def tick(self) -> None:
        """Measure the time since the last tick, so that a pause shows even if no reply was due in it."""
        before_s, self._last_tick_s = self._last_tick_s, time.perf_counter()
        late_s = 0 if before_s is None else self._last_tick_s - before_s - TICK_S
        if late_s >= LATE_NS / 1e9:
            self.paused_s += late_s
        if late_s >= _LOGGED_PAUSE_S:
            logger.warning(
                "The server ran %.1f s late: it was paused or short of CPU. Replies due meanwhile left late, "
                "with their virtual latencies unchanged; requests sent meanwhile count as arriving now.",
                late_s,
            )

    def report(self) -> dict[str, float | None]:
        """How many replies left late, and how late the worst was."""
        return {
            "count": self.late_replies,
            "max_ms": self.worst_reply_ns / 1e6 if self.late_replies else None,
        }
