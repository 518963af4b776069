"""An accepted request, and the parameters of its replies."""

from typing import Any, NamedTuple

from npu_sim import Result, StepResult
from npu_sim.parts import NO_VALUE, Model, format_steps

from ..errors import QueueError, RefusedError
from ..limits import MAX_REPORTED_STEPS, MAX_STEPS_BYTES
from ..pacing.live import Ticket
from .outputs import Output
from .parameters import Parameters

_ALWAYS_REPORTED = (
    "latency_ns",
    "queue_ns",
    "isolated_ns",
    "predicted_ns",
    "preemptions",
    "priority",
    "output_length",
    "npu",
)


class Inference(NamedTuple):
    """An accepted request. Await `DataPlane.wait`, then ask `DataPlane.result`."""

    ticket: Ticket
    outputs: list[Output]
    asked: Parameters
    delay_s: float = 0.0  # injected

    @property
    def model(self) -> Model:
        """The model that serves it."""
        return self.ticket.job.work.model

    @property
    def is_streamed(self) -> bool:
        """Whether it is answered by any number of responses, and not by one reply."""
        return self.model.decoupled and not self.asked.collect_responses

    @property
    def was_turned_away(self) -> bool:
        """Whether its model's queue refused it as it arrived. An ensemble has no queue, and takes every request."""
        job = self.ticket.job
        return job.status != "ok" and job.finish_cycle == job.arrival_cycle and not self.model.steps

    def sequence_parameters(self) -> dict[str, Any]:
        """What Triton puts in every response of an ensemble; nothing for any other model."""
        if not self.model.steps:
            return {}
        mark = self.asked.sequence
        return {"sequence_id": mark.id, "sequence_start": mark.start, "sequence_end": mark.end}

    def reply_parameters(self, result: Result) -> dict[str, Any]:
        """How it was served, in virtual time. Raises if it did not succeed."""
        arrival_ns = self.ticket.arrival_ns
        if result.status == "error":
            raise RefusedError(result.reason, arrival_ns)
        if result.status != "ok":
            raise QueueError(result.reason, arrival_ns)
        parameters = self.sequence_parameters()
        parameters["arrival_ns"] = arrival_ns
        for name in _ALWAYS_REPORTED:
            parameters[name] = getattr(result, name)
        if result.pauses:
            parameters["pauses"] = result.pauses
        if result.batch_size != NO_VALUE:
            parameters["batch_size"] = result.batch_size
        if result.instance != NO_VALUE:
            parameters["instance"] = result.instance
        if result.held_ns > 0:
            parameters["held_ns"] = result.held_ns
        if result.beyond_measured:
            parameters["beyond_measured"] = result.beyond_measured
        if self.model.decoupled:
            parameters["responses"] = result.responses
            parameters["first_response_ns"] = result.first_response_ns
        if self.asked.report_steps and result.steps:
            parameters.update(_step_parameters(result.steps))
        return parameters


def _step_parameters(steps: tuple[StepResult, ...]) -> dict[str, Any]:
    """The earliest steps that fit the limits, and a count of any others."""
    kept = steps[:MAX_REPORTED_STEPS]
    text = format_steps(kept)
    while len(text) > MAX_STEPS_BYTES:
        kept = kept[: len(kept) // 2]
        text = format_steps(kept)
    if len(kept) == len(steps):
        return {"steps": text}
    return {"steps": text, "steps_omitted": len(steps) - len(kept)}
