"""Reading a message, and turning the data plane's errors into gRPC's status codes."""

import asyncio
import math
from typing import Any, NoReturn, TypeAlias

import grpc

from ..errors import BadRequestError, ServingError, StalledError, TooLargeError

# Messages are parsed by our handlers, not by gRPC, so that a malformed one is an ordinary refusal.
Context: TypeAlias = "grpc.aio.ServicerContext[bytes, bytes]"

_CODES = {
    400: grpc.StatusCode.INVALID_ARGUMENT,
    404: grpc.StatusCode.NOT_FOUND,
    408: grpc.StatusCode.DEADLINE_EXCEEDED,
    413: grpc.StatusCode.RESOURCE_EXHAUSTED,
    501: grpc.StatusCode.UNIMPLEMENTED,
    503: grpc.StatusCode.UNAVAILABLE,
}
_MAX_DETAILS_BYTES = 2_000  # they travel percent-encoded in a header, which clients cap at 8 KiB
_TURNS = 4
_TURN_S = 5.0
_STEP_S = 0.25  # time is counted in steps, so that a pause of the server is not held against a client


class MessageReader:
    """Reads the one message of each unary call, within the transfer timeout.

    gRPC takes in a whole message once it is asked for, so calls take turns to ask. A turn ends after a while,
    so that stalled calls do not shut out the rest.
    """

    def __init__(self, timeout_s: float) -> None:
        self._turns = asyncio.Semaphore(_TURNS)
        self._timeout_s = timeout_s

    async def read(self, context: Context) -> object:
        """The call's message, or gRPC's end marker if it sent none."""
        reading = None
        try:
            async with self._turns:
                reading = asyncio.ensure_future(context.read())
                await _wait(reading, min(_TURN_S, self._timeout_s))
            await _wait(reading, self._timeout_s - _TURN_S)
            if reading.done():
                return reading.result()
            raise StalledError(
                f"the request did not finish arriving within {self._timeout_s:g} s. "
                "Send it at once, or raise --transfer-timeout-secs"
            )
        finally:
            if reading is not None:
                reading.cancel()


async def _wait(reading: asyncio.Future[Any], duration_s: float) -> None:
    for _ in range(math.ceil(duration_s / _STEP_S)):
        if reading.done():
            return
        await asyncio.wait([reading], timeout=_STEP_S)


def checked_message(received: object, limit_bytes: int, advice: str) -> bytes:
    """What a call's `read` gave, if that is a message and within the limit."""
    if not isinstance(received, bytes):
        raise BadRequestError("the call must carry one well-formed message, and has none")
    if len(received) > limit_bytes:
        raise TooLargeError(
            f"the message has {len(received)} bytes, and exceeds the limit of {limit_bytes}. {advice}"
        )
    return received


def status_details(error: ServingError) -> str:
    """The error's message, cut short, since it may quote any amount of the request."""
    start = str(error)[:_MAX_DETAILS_BYTES]
    return start.encode(errors="replace")[:_MAX_DETAILS_BYTES].decode(errors="ignore")


async def refuse(context: Context, error: ServingError) -> NoReturn:
    """End a call with the status code and message of `error`."""
    # gRPC keeps what it raises in a cycle, and our frames would keep the whole message with it.
    error.__traceback__ = error.__context__ = None
    await context.abort(_CODES.get(error.status, grpc.StatusCode.INTERNAL), status_details(error))
