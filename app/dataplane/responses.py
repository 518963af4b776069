"""The responses to one request, each as it falls due.

The engine only counts a request's responses, and each is made when its transport asks for the next. So however
many a client leaves unread, they take no memory.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from collections.abc import AsyncIterator

    from npu_sim import Work

    from .inference import Inference
    from .service import DataPlane


class Response(NamedTuple):
    """One response. One without outputs only marks the end, as Triton's empty final response does."""

    parameters: dict[str, Any]
    has_outputs: bool
    is_final: bool


async def responses(dataplane: DataPlane, inference: Inference) -> AsyncIterator[Response]:
    """A request's responses, of which the last is final. A failure is raised after those that came before it.

    The timings are on the last one with outputs, if the request has ended by then, and on the final one.
    The caller must cancel the request if it stops early.
    """
    if not inference.is_streamed:
        await dataplane.wait(inference)
        yield Response(dataplane.result(inference), has_outputs=True, is_final=True)
        return
    ticket, job = inference.ticket, inference.ticket.job
    await ticket.wait_for_response(1)
    if inference.delay_s:
        await dataplane.delay(inference.delay_s)
    sent, timings = 0, None
    kept_up = True  # whether the latest response was waited for; if not, the client's reading made it late
    while sent < job.responses_sent:
        sent += 1
        if sent == job.responses_sent and job.status == "ok":
            await ticket.ended
            timings = dataplane.result(inference, judge_lateness=kept_up)
            is_final = _ends_in_plain_steps(job.work)
            yield Response(timings, has_outputs=True, is_final=is_final)
            if is_final:
                return
        else:
            yield Response(inference.sequence_parameters(), has_outputs=True, is_final=False)
        kept_up = sent == job.responses_sent
        await ticket.wait_for_response(sent + 1)
    timings = timings or dataplane.result(inference, judge_lateness=False)
    yield Response(timings, has_outputs=False, is_final=True)


def _ends_in_plain_steps(work: Work | None) -> bool:
    """Whether the last response is known to be the last as it is made. A decoupled model says so afterwards."""
    if work is None or not work.model.decoupled:
        return True
    pipeline = work.pipeline
    if pipeline is None:
        return False
    return all(_ends_in_plain_steps(pipeline.steps[source].work) for source in pipeline.sources)
