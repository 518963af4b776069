"""An ensemble's steps as text, which replies carry from a server to the load generator."""

import json
from collections.abc import Iterable

from npu_sim.errors import InputError
from npu_sim.requests.result import Result, StepResult

STEP_FIELDS = (
    "model",
    "status",
    "npu",
    "instance",
    "queue_ns",
    "elapsed_ns",
    "isolated_ns",
    "batch_size",
    "preemptions",
    "pauses",
    "held_ns",
)


def format_steps(steps: Iterable[StepResult]) -> str:
    """A JSON list with an object for each step: its `name`, its `arrival_ns`, and `STEP_FIELDS` of its result."""
    rows = [
        {"name": name, "arrival_ns": arrival_ns} | {field: getattr(result, field) for field in STEP_FIELDS}
        for name, arrival_ns, result in steps
    ]
    return json.dumps(rows, separators=(",", ":"))


def parse_steps(text: str) -> tuple[StepResult, ...]:
    """The inverse of `format_steps`. The results have only `STEP_FIELDS`."""
    try:
        return tuple(
            StepResult(row["name"], row["arrival_ns"], Result(**{field: row[field] for field in STEP_FIELDS}))
            for row in json.loads(text)
        )
    except (ValueError, KeyError, TypeError):
        raise InputError("the steps are not in the form that this version of prema writes.") from None
