"""The ways in which a request can end, and a count of the reasons for errors."""

import re
from collections import Counter
from collections.abc import Iterable

from npu_sim import Result

STATUSES = ("ok", "rejected", "timeout", "cancelled", "error", "unsent")
STATUS_CODES = {status: code for code, status in enumerate(STATUSES)}

_SEQUENCE_ID = re.compile(r"(?<=for sequence ).*?(?= to model)")
_NOT_STARTED = "must specify the START flag"
_EXPIRED = (
    " (The sequence had ended early, as one does after max_sequence_idle_microseconds without a request. "
    "Raise that, or shorten its gaps.)"
)


class Errors:
    """How many requests of a run met each error."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()

    def add(self, reason: str) -> None:
        """Count one. Reasons that differ only in a sequence's id are the same."""
        self._counts[_SEQUENCE_ID.sub("N", reason)] += 1

    def add_from(self, results: Iterable[Result]) -> None:
        """Count those of some results that are errors."""
        for result in results:
            if result.status == "error":
                self.add(result.reason)

    def warnings(self) -> list[str]:
        """A line for each of the commonest."""
        return [
            f"{count:,} failed with: {reason}{_EXPIRED if _NOT_STARTED in reason else ''}"
            for reason, count in self._counts.most_common(3)
        ]
