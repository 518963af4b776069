"""ModelStreamInfer: the open streams, and their limits."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ..errors import StalledError, UnavailableError
from .stream import Stream
from .wire import Context, refuse

if TYPE_CHECKING:
    from .infer import InferCalls


class Streams:
    """The open streams, which are bounded in number and in how long they may stand idle."""

    def __init__(self, calls: InferCalls) -> None:
        self._calls = calls
        self._settings = calls.dataplane.settings
        self._open: set[Stream] = set()

    @property
    def have_live_sequences(self) -> bool:
        """Whether a stream that has carried sequences is open while some sequence has yet to end."""
        if not any(stream.carries_sequences for stream in self._open):
            return False
        return self._calls.dataplane.engine.present_engine().open_sequences > 0

    async def infer(self, _requests: object, context: Context) -> None:
        """Serve one ModelStreamInfer call until it ends or has stood idle for too long."""
        settings = self._settings
        if len(self._open) >= settings.max_streams:
            message = f"The server has {len(self._open)} streams open. Close one, or raise --grpc-max-streams"
            await refuse(context, UnavailableError(message))
        stream = Stream(self._calls, context)
        try:
            async with stream.lifetime:
                self._open.add(stream)
                await stream.serve()
        except TimeoutError:
            message = (
                f"No whole request came on this stream for {settings.idle_timeout_s:g} s. "
                "Open another, or raise --idle-timeout-secs"
            )
            await refuse(context, StalledError(message))
        finally:
            self._open.discard(stream)

    def sweep(self, step_s: float) -> None:
        """Let `step_s` pass for the idle streams, and end those whose time is up."""
        for stream in self._open:
            if not stream.in_flight:
                stream.idle_s += step_s
                if stream.idle_s > self._settings.idle_timeout_s and stream.lifetime.when() is None:
                    stream.lifetime.reschedule(0)
