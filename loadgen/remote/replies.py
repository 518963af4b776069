"""Reads the parameters that our own server puts in a reply."""

from typing import Any

import httpx
import orjson

from npu_sim import Result
from npu_sim.parts import NO_VALUE, parse_steps


def reply_parameters(response: httpx.Response) -> dict[str, Any]:
    """The parameters of a reply that may have binary tensors after its JSON."""
    header_bytes = int(response.headers.get("inference-header-content-length", len(response.content)))
    return dict(orjson.loads(response.content[:header_bytes])["parameters"])


def result_from(said: dict[str, Any]) -> Result:
    """The result of a request that succeeded. What does not apply to it is left out of its reply."""
    return Result(
        "ok",
        said["npu"],
        said["latency_ns"],
        said["queue_ns"],
        said["preemptions"],
        said.get("pauses", ""),
        instance=said.get("instance", NO_VALUE),
        held_ns=said.get("held_ns", 0),
        responses=said.get("responses", 1),
        first_response_ns=said.get("first_response_ns", said["latency_ns"]),
        steps=parse_steps(said["steps"]) if "steps" in said else (),
        beyond_measured=said.get("beyond_measured", ""),
    )
