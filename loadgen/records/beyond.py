"""Counts the requests of a run that were larger than anything measured of their models."""

from collections import Counter
from collections.abc import Iterable, Mapping

_MOST_NAMED = 8


def count_beyond(said: Iterable[str]) -> Counter[str]:
    """How many requests went beyond in each way, from each one's `Result.beyond_measured`."""
    return Counter(way for text in said if text for way in set(text.split("; ")))


def beyond_warnings(counts: Mapping[str, int]) -> list[str]:
    """The one warning that names each model and way, with its number of requests; none if there are none."""
    if not counts:
        return []
    ways = sorted(counts, key=lambda way: (-counts[way], way))
    named = [
        f"{way} ({counts[way]:,} request{'' if counts[way] == 1 else 's'})" for way in ways[:_MOST_NAMED]
    ]
    if len(ways) > _MOST_NAMED:
        named.append(f"and {len(ways) - _MOST_NAMED:,} more")
    return [
        f"The run went beyond what was measured, so these times are guesses: {', '.join(named)}. "
        "Measure those sizes, and add them to the model's npu.toml."
    ]
