"""The requests that a check sends: of batch 1, and built as calibration builds them."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import httpx

from loadgen.calibration.bodies import Bodies
from loadgen.calibration.connection import Connection
from loadgen.calibration.served import UnmeasurableError, read_models, with_steps
from loadgen.remote.server import Server, model_path
from npu_sim.errors import InputError
from npu_sim.parts import FixedLatency, Model

_LENGTH_IF_NOT_MEASURED = 64


def twin_names(twin: Path) -> list[str]:
    """The models in a twin's folder."""
    files = [*twin.glob("[!.]*/config.pbtxt"), *twin.glob("[!.]*/npu.toml")]
    if not files:
        raise InputError(f"--check {twin} holds no model. Give it the folder that prema calibrate wrote.")
    return sorted({file.parent.name for file in files})


class Requests:
    """A builder of requests to a twin's models on its server. `entries` are those of `--input-data`."""

    def __init__(
        self, server: Server, twin: Mapping[str, Model], entries: Sequence[dict[str, Any]] = ()
    ) -> None:
        self.server = server
        self.lengths: dict[str, int] = {}  # the one length that each model is sent, or 0
        self._twin = twin
        self._entries = entries
        self._bodies: dict[str, Bodies] = {}
        self._urls: dict[str, httpx.URL] = {}

    def add(self, name: str) -> int:
        """Ask the server about a model, and return the size in bytes of a request to it."""
        served = read_models(self.server, [name], _refuse)
        reached = with_steps(name, served)
        if any(each.decoupled for each in reached):
            raise UnmeasurableError("it answers with a stream, which a check does not time.")
        bodies = self._bodies[name] = Bodies(self.server, served[name], self._entries, reached)
        varies = bool(served[name].signature.sequence_axes)
        lengths = bodies.real_lengths or (_measured_lengths(self._twin[name]) if varies else [0])
        self.lengths[name] = lengths[len(lengths) // 2]
        self._urls[name] = httpx.URL(self.server.url + self.server.with_query(f"{model_path(name)}/infer"))
        return len(bodies.build(1, self.lengths[name])[0])

    def warm_up(self, name: str) -> None:
        """Send one request, which pays for anything done lazily and shows that the model takes its input."""
        with closing(Connection(self.server)) as connection:
            reply = connection.infer(name, self._bodies[name].build(1, self.lengths[name]))
        if reply.status != 200:
            raise UnmeasurableError(
                f"it refuses its input ({reply.status}: {self.server.error_text(reply.content)}). "
                "Give it a real one with --input-data."
            )

    def build(self, name: str, level: int) -> httpx.Request:
        """One request at a priority level, which is 0 for none."""
        body, headers = self._bodies[name].build(1, self.lengths[name], {"priority": level} if level else {})
        return httpx.Request("POST", self._urls[name], content=body, headers=self.server.headers | headers)


def _measured_lengths(model: Model) -> list[int]:
    by_length = model.timing.by_length if isinstance(model.timing, FixedLatency) else ()
    return [length for length, _ in by_length] or [_LENGTH_IF_NOT_MEASURED]


def _refuse(name: str, reason: str) -> None:
    raise UnmeasurableError(f"{name} cannot be read: {reason}")
