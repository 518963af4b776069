"""The order in which replies leave a stream."""

import asyncio
from collections.abc import Hashable

from ..dataplane.inference import Inference

_WHOLE_STREAM = ()


class ReplyOrder:
    """Lines of replies, each of which leaves in the order of its requests. A reply in no line leaves as it ends."""

    def __init__(self) -> None:
        self._last: dict[Hashable, asyncio.Task[None]] = {}

    def last_in(self, line: Hashable) -> asyncio.Task[None] | None:
        """The task that a reply which joins this line must wait for, if any."""
        return self._last.get(line)

    def join(self, line: Hashable, answer: asyncio.Task[None]) -> None:
        """Put the task that sends a reply at the end of a line. None is no line."""
        if line is not None:
            self._last[line] = answer
            answer.add_done_callback(lambda _: self._leave(line, answer))

    def _leave(self, line: Hashable, answer: asyncio.Task[None]) -> None:
        if self._last.get(line) is answer:
            del self._last[line]


def line_of(inference: Inference | None, *, as_triton: bool) -> Hashable:
    """The line of a request's reply, or of a refusal if `inference` is None.

    Triton has one line for all but a decoupled model's responses. Otherwise the lines only keep an order that the
    engine has already made, which tasks that wake in the same turn of the loop could lose.
    """
    if inference is not None and inference.is_streamed:
        return None
    if as_triton:
        return _WHOLE_STREAM
    if inference is None:
        return None
    model = inference.model
    if model.needs_sequence:
        return model.name, inference.asked.sequence.id
    return model.name if model.queue.preserve_ordering and not inference.was_turned_away else None
