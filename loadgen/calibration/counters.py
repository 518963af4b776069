"""A model's counters from Triton's statistics route, and the difference between two readings."""

from dataclasses import dataclass
from typing import Any

import orjson

from loadgen.calibration.connection import Connection
from loadgen.remote.server import Server, model_path

_PHASES = ("compute_input", "compute_infer", "compute_output")


@dataclass(frozen=True)
class Counters:
    """Totals over all of a model's versions. `batches` has the count and the time in ms for each batch size."""

    requests: int
    queue_ms: float
    compute_ms: float  # summed over requests, each of which counts its whole execution
    batches: dict[int, tuple[int, float]]

    @property
    def executions(self) -> int:
        """How many batches ran."""
        return sum(count for count, _ in self.batches.values())

    def __sub__(self, earlier: "Counters") -> "Counters":
        batches = {}
        for size, (count, time_ms) in self.batches.items():
            count_before, before_ms = earlier.batches.get(size, (0, 0.0))
            if count > count_before:
                batches[size] = (count - count_before, time_ms - before_ms)
        return Counters(
            self.requests - earlier.requests,
            self.queue_ms - earlier.queue_ms,
            self.compute_ms - earlier.compute_ms,
            batches,
        )


def read_counters(connection: Connection, name: str) -> Counters | None:
    """A model's counters now, or None if the server gives none."""
    reply = connection.send(f"{model_path(name)}/stats")
    try:
        versions = orjson.loads(reply.content)["model_stats"]
        totals = [version["inference_stats"] for version in versions]
        batches: dict[int, tuple[int, float]] = {}
        for batch in (batch for version in versions for batch in version["batch_stats"]):
            size = max(int(batch["batch_size"]), 1)
            count, time_ms = batches.get(size, (0, 0.0))
            batches[size] = (count + int(batch["compute_infer"]["count"]), time_ms + _compute_ms(batch))
        requests = sum(int(each["success"]["count"]) for each in totals)
        queue_ms = sum(int(each["queue"]["ns"]) for each in totals) / 1e6
        return Counters(requests, queue_ms, sum(map(_compute_ms, totals)), batches) if versions else None
    except (ValueError, KeyError, TypeError):
        return None


def request_counts(server: Server) -> dict[tuple[str, str], int]:
    """How many requests each model and version has answered; empty if the server does not say."""
    try:
        return {
            (str(each["name"]), str(each["version"])): int(each["inference_stats"]["success"]["count"])
            for each in server.call_if_offered("/v2/models/stats")["model_stats"]
        }
    except (ValueError, KeyError, TypeError):
        return {}


def _compute_ms(pairs: dict[str, Any]) -> float:
    return sum(int(pairs[phase]["ns"]) for phase in _PHASES) / 1e6
