"""Tells a twin that queues wrongly from a model whose own speed has changed since it was measured."""

import math
import statistics
from contextlib import closing

from loadgen.calibration.connection import Connection
from loadgen.calibration.counters import Counters, read_counters
from loadgen.remote.server import Server
from npu_sim.parts import FixedLatency, Model

# Less than this may be the time between executions, which a twin's latency has and the statistics lack.
_NOTABLE = 0.05


def counters_now(server: Server, name: str) -> Counters | None:
    """A model's counters, if the server has statistics."""
    if "statistics" not in server.extensions:
        return None
    with closing(Connection(server)) as connection:
        return read_counters(connection, name)


def speed_warnings(model: Model, length: int, before: Counters | None, after: Counters | None) -> list[str]:
    """One, if the executions between two readings took notably more or less time than the twin gives them."""
    if before is None or after is None or not isinstance(model.timing, FixedLatency):
        return []
    gain = after - before
    if not gain.executions:
        return []
    real_ms = sum(time_ms for _, time_ms in gain.batches.values())
    twin_ms = sum(
        count * model.timing.latency_ms(batch, length) for batch, (count, _) in gain.batches.items()
    )
    by_chance = 3 * statistics.pstdev(model.spread or [1]) / math.sqrt(gain.executions)
    change = real_ms / twin_ms - 1
    if abs(change) <= max(_NOTABLE, by_chance):
        return []
    return [
        f"By the server's statistics its executions took {abs(change):.0%} {'more' if change > 0 else 'less'} "
        "time than the twin's, and queueing magnifies that. Its speed may drift, or depend on the load."
    ]
