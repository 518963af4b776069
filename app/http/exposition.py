"""Prometheus's text format, spelt as Triton spells it."""

import re
from collections.abc import Iterable

from prometheus_client import CollectorRegistry, Metric, generate_latest

Labels = dict[str, str]

# The library insists that a counter's name ends in _total, and Triton's do not.
_ADDED_SUFFIX = re.compile(rb"^(# (?:HELP|TYPE) nv_\w+)_total ", re.MULTILINE)
# It writes 3 as 3.0 and a million as 1e+06, and scripts that read Triton's counters expect digits.
_FLOAT_AT_END = re.compile(rb" (\d+\.0|[\d.]+e\+\d+)$", re.MULTILINE)


def family(name: str, meaning: str, samples: Iterable[tuple[Labels, float]], kind: str = "counter") -> Metric:
    """A counter or a gauge, with a sample for each set of labels."""
    metric = Metric(name.removesuffix("_total"), meaning, kind)
    for labels, value in samples:
        metric.add_sample(name, labels, value)
    return metric


def render(registry: CollectorRegistry) -> bytes:
    """The body of a reply to /metrics."""
    return _FLOAT_AT_END.sub(_plain_if_whole, _ADDED_SUFFIX.sub(rb"\1 ", generate_latest(registry)))


def _plain_if_whole(found: re.Match[bytes]) -> bytes:
    value = float(found[1])
    return b" %d" % value if value.is_integer() else found[0]
