"""The latest stretches of the NPUs' time, in bounded memory."""

from collections import deque
from itertools import islice

from npu_sim import Span

KEPT_SPANS = 1000


class RecentSpans:
    """Keeps the engine's latest spans for the live page. `count` is of all that there have been."""

    def __init__(self) -> None:
        self._spans: deque[Span] = deque(maxlen=KEPT_SPANS)
        self.count = 0

    def record(self, span: Span) -> None:
        """Keep a span that has ended, dropping the oldest if there is no room."""
        self._spans.append(span)
        self.count += 1

    def since(self, count: int) -> list[Span]:
        """Those still kept of the spans that ended after the first `count`, oldest first."""
        new_count = max(self.count - count, 0)
        return list(islice(self._spans, max(len(self._spans) - new_count, 0), None))
