"""Times a model's requests one at a time, reading the server's counters around each."""

import math
import statistics
import time
from collections.abc import Sequence
from dataclasses import dataclass, field

from loadgen.calibration.bodies import Bodies
from loadgen.calibration.connection import Connection, Reply
from loadgen.calibration.counters import Counters, read_counters
from loadgen.calibration.served import ServedModel, UnmeasurableError
from loadgen.calibration.timing import Size
from loadgen.remote.server import model_path

_MOST_REQUESTS = 3000
_LARGEST_BODY_BYTES = 32 << 20
_COUNTERS_LAG_S = 0.25


@dataclass(frozen=True)
class Sample:
    """One request, and what the counters of each model on its way gained meanwhile."""

    size: Size
    round_trip_ms: float
    gains: dict[str, Counters]


@dataclass
class IdleProbe:
    """The measurement of one model at rest. What it has gathered stays usable if it is interrupted."""

    connection: Connection
    reached: Sequence[ServedModel]  # the model, then its steps
    bodies: Bodies
    samples: list[Sample] = field(default_factory=list)
    replies: dict[int, Reply] = field(default_factory=dict)  # by length, at batch 1
    refusals: dict[Size, str] = field(default_factory=dict)
    untimed: list[Size] = field(default_factory=list)
    empty_round_trip_ms: float = 0.0
    _item_bytes: dict[int, int] = field(default_factory=dict)

    @property
    def model(self) -> ServedModel:
        """The model that is sent requests."""
        return self.reached[0]

    def run(self, sizes: Sequence[Size], seconds: float) -> None:
        """Interleave the sizes, so that a drift in the server's speed touches all alike.

        Quick sizes get more turns, but not so many more that slow ones go without.
        """
        deadline = time.monotonic() + seconds
        ready = f"{model_path(self.model.name)}/ready"
        self.empty_round_trip_ms = statistics.median(
            self.connection.send(ready).round_trip_ms for _ in range(15)
        )
        accepted = self._warm_up(sizes, seconds / 2)
        if not accepted:
            advice = (
                "Correct --input-data."
                if self.bodies.real_lengths
                else "Give it a real one with --input-data."
            )
            raise UnmeasurableError(f"it refuses its input ({self.refusals[sizes[0]]}). {advice}")
        shares = dict.fromkeys(accepted, 0.0)
        before = self._read()
        for turn in range(_MOST_REQUESTS):
            if turn >= len(accepted) and time.monotonic() > deadline:
                break
            size = min(shares, key=shares.__getitem__)
            reply = self._send(size)
            shares[size] += math.sqrt(reply.round_trip_ms) if reply else max(shares.values()) + 1
            after = self._read_once_counted(before) if reply else self._read()
            if reply:
                gains = {name: after[name] - before[name] for name in after if name in before}
                self.samples.append(Sample(size, reply.round_trip_ms, gains))
            before = after

    def _warm_up(self, sizes: Sequence[Size], seconds: float) -> list[Size]:
        """One untimed request of each size pays for anything done lazily. Returns the sizes that work."""
        accepted: list[Size] = []
        deadline = 0.0
        for size in sizes:
            if accepted and time.monotonic() > deadline:
                self.untimed.append(size)
            elif self._send(size):
                deadline = deadline or time.monotonic() + seconds
                accepted.append(size)
        time.sleep(0.02)  # for the last one to be counted
        return accepted

    def _send(self, size: Size) -> Reply | None:
        batch, length = size
        if batch > 1 and self._item_bytes.get(length, 0) * batch > _LARGEST_BODY_BYTES:
            self.refusals[size] = f"not sent, since it is over {_LARGEST_BODY_BYTES >> 20} MiB"
            return None
        body = self.bodies.build(batch, length)
        self._item_bytes[length] = len(body[0]) // batch
        reply = self.connection.infer(self.model.name, body)
        if reply.status != 200:
            self.refusals[size] = f"{reply.status}: {self.connection.server.error_text(reply.content)}"
            return None
        if batch == 1:
            self.replies.setdefault(length, reply)
        return reply

    def _read(self) -> dict[str, Counters]:
        if "statistics" not in self.connection.server.extensions:
            return {}
        readings = {model.name: read_counters(self.connection, model.name) for model in self.reached}
        return {name: counters for name, counters in readings.items() if counters}

    def _read_once_counted(self, before: dict[str, Counters]) -> dict[str, Counters]:
        """Triton may send a reply before it counts the request, and counts the execution later still."""
        deadline = time.monotonic() + _COUNTERS_LAG_S
        while True:
            after = self._read()
            gains = [after[name] - before[name] for name in after if name in before]
            if all(gain.requests and gain.executions for gain in gains) or time.monotonic() > deadline:
                return after
            time.sleep(0.001)
