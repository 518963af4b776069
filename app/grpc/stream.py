"""ModelStreamInfer."""

from __future__ import annotations

import asyncio
import contextlib
from typing import TYPE_CHECKING, Any

import grpc
from tritonclient.grpc import service_pb2

from ..errors import ServingError, StalledError, UnavailableError
from .wire import Context, refuse, status_details

if TYPE_CHECKING:
    from collections.abc import AsyncIterator

    from ..dataplane.inference import Inference
    from .infer import InferCalls
    from .outbox import ReplyBudget

MAX_STREAM_IN_FLIGHT = 4096  # past this a stream is not read, so its client is held back


class Streams:
    """The open streams, which are bounded in number and in how long they may stand idle."""

    def __init__(self, calls: InferCalls) -> None:
        self._calls = calls
        self._settings = calls.dataplane.settings
        self._open: set[_Stream] = set()

    async def infer(self, _requests: object, context: Context) -> None:
        """Serve one ModelStreamInfer call until it ends or has stood idle for too long."""
        settings = self._settings
        if len(self._open) >= settings.max_streams:
            message = f"The server has {len(self._open)} streams open. Close one, or raise --grpc-max-streams"
            await refuse(context, UnavailableError(message))
        stream = _Stream(self._calls, context)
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


class _Stream:
    """One open stream.

    Requests arrive in the order sent, and each is answered as it ends. An error ends only its request.
    """

    def __init__(self, calls: InferCalls, context: Context) -> None:
        self.lifetime = asyncio.timeout(None)
        self.idle_s = 0.0
        self.in_flight = 0
        self._calls = calls
        self._context = context
        self._room = asyncio.Semaphore(MAX_STREAM_IN_FLIGHT)
        self._writing = asyncio.Lock()  # gRPC allows one write at a time

    async def serve(self) -> None:
        async with asyncio.TaskGroup() as answers:
            while await self._accept_next(answers):
                pass

    async def _accept_next(self, answers: asyncio.TaskGroup) -> bool:
        """Read and submit one request; False at the end of the stream. One at a time keeps their order."""
        await self._room.acquire()
        wire = await self._context.read()
        if not isinstance(wire, bytes):
            return False
        self.in_flight += 1
        self.idle_s = 0
        reply = service_pb2.ModelInferResponse()
        # Only a decoupled model sends more than one response, or an empty last one.
        reply.parameters["triton_final_response"].bool_param = True
        try:
            inference = await self._calls.begin(wire, reply, streamed=True)
        except ServingError as error:
            answers.create_task(self._send_error(reply, status_details(error)))
        else:
            answer = answers.create_task(self._answer(reply, inference))
            # A task that is cancelled before its first step never gets to cancel its job.
            answer.add_done_callback(lambda task: self._withdraw_if_cancelled(task, inference))
        return True

    def _withdraw_if_cancelled(self, answer: asyncio.Task[None], inference: Inference) -> None:
        if answer.cancelled():
            self._calls.dataplane.engine.cancel(inference.ticket)

    async def _answer(self, reply: Any, inference: Inference) -> None:
        calls = self._calls
        try:
            await calls.dataplane.wait(inference)
            parameters = calls.dataplane.result(inference)
            async with self._turn_to_write():
                # Made only now: a client that reads slowly must not pile up output tensors here.
                budget, wire = await calls.encode(
                    self._context, reply, parameters, inference.outputs, streamed=True
                )
                await self._write(budget, wire)
        except ServingError as error:
            await self._send_error(reply, status_details(error))

    async def _send_error(self, reply: Any, message: str) -> None:
        response = service_pb2.ModelStreamInferResponse(error_message=message, infer_response=reply)
        async with self._turn_to_write():
            await self._write(self._calls.outbox.small, response.SerializeToString())

    @contextlib.asynccontextmanager
    async def _turn_to_write(self) -> AsyncIterator[None]:
        """Replies that queue here count as pending, which bounds them across all the streams."""
        with self._calls.dataplane.holding_back():
            await self._writing.acquire()
        try:
            yield
        finally:
            self._writing.release()

    async def _write(self, budget: ReplyBudget, wire: bytes) -> None:
        self._calls.outbox.add(self._context, budget, wire)
        try:
            # A write fails if the client has just gone; gRPC is then about to cancel the whole stream.
            with contextlib.suppress(grpc.aio.InternalError):
                await self._context.write(wire)
        finally:
            self._calls.outbox.remove(self._context)
        self.in_flight -= 1
        self._room.release()
