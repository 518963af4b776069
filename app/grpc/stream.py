"""One call of ModelStreamInfer."""

from __future__ import annotations

import asyncio
import contextlib
from functools import partial
from typing import TYPE_CHECKING, Any

import grpc
from tritonclient.grpc import service_pb2

from ..dataplane.responses import Response, responses
from ..errors import ServingError
from .order import ReplyOrder, line_of
from .wire import Context, refuse, status_details

if TYPE_CHECKING:
    from ..dataplane.inference import Inference
    from .infer import InferCalls
    from .outbox import ReplyBudget

MAX_STREAM_IN_FLIGHT = 4096  # past this a stream is not read, so its client is held back
_FINAL = "triton_final_response"


class Stream:
    """One open stream.

    Requests reach the engine in the order sent, and a task answers each. An error ends only its request, unless
    the client sent the header `triton_grpc_error`: then the failure of an accepted request ends the stream.
    """

    def __init__(self, calls: InferCalls, context: Context) -> None:
        self.lifetime = asyncio.timeout(None)
        self.idle_s = 0.0
        self.in_flight = 0
        self.carries_sequences = False
        self._calls = calls
        self._dataplane = calls.dataplane
        self._context = context
        self._ends_on_failure = dict(context.invocation_metadata() or ()).get("triton_grpc_error") == "true"
        self._order = ReplyOrder()
        self._room = asyncio.Semaphore(MAX_STREAM_IN_FLIGHT)
        self._writing = asyncio.Lock()  # gRPC allows one write at a time

    async def serve(self) -> None:
        """Answer requests until the client has closed its side and every one has been answered."""
        failure = None
        try:
            async with asyncio.TaskGroup() as answers:
                while await self._accept_next(answers):
                    pass
        except* ServingError as failures:
            failure = failures.exceptions[0]
        if isinstance(failure, ServingError):
            await refuse(self._context, failure)

    async def _accept_next(self, answers: asyncio.TaskGroup) -> bool:
        """Read and submit one request; False at the end of the stream. One at a time keeps their order."""
        await self._room.acquire()
        wire = await self._context.read()
        if not isinstance(wire, bytes):
            return False
        self.in_flight += 1
        self.idle_s = 0
        address = service_pb2.ModelInferResponse()  # the id, model and version that each response carries
        inference = None
        try:
            inference = await self._calls.begin(wire, address, streamed=True)
        except ServingError as error:
            send = partial(self._send_error, address, status_details(error))
        else:
            send = partial(self._answer, address, inference)
            self.carries_sequences = self.carries_sequences or inference.model.needs_sequence
        line = line_of(inference, as_triton=self._dataplane.engine.config.as_triton)
        answer = answers.create_task(send(self._order.last_in(line)))
        answer.add_done_callback(partial(self._answered, inference))
        self._order.join(line, answer)
        return True

    def _answered(self, inference: Inference | None, answer: asyncio.Task[None]) -> None:
        """The request is cancelled here, since a task that is cancelled before its first step never runs."""
        if inference is not None and (answer.cancelled() or not inference.ticket.ended.done()):
            self._dataplane.withdraw(inference)
        self.in_flight -= 1
        self._room.release()

    async def _answer(self, address: Any, inference: Inference, ahead: asyncio.Task[None] | None) -> None:
        try:
            async for response in responses(self._dataplane, inference):
                if response.has_outputs or inference.asked.empty_final_response:
                    await self._send_response(address, inference, response, ahead)
        except ServingError as error:
            if self._ends_on_failure and not inference.was_turned_away:
                await self._take_turn(ahead)  # and keep it, so that nothing else is written
                raise
            await self._send_error(address, status_details(error), ahead)

    async def _send_response(
        self, address: Any, inference: Inference, response: Response, ahead: asyncio.Task[None] | None
    ) -> None:
        await self._take_turn(ahead)
        try:
            # Made only now: a client that reads slowly must not pile up output tensors here.
            reply = service_pb2.ModelInferResponse(id=address.id, model_name=address.model_name)
            reply.parameters[_FINAL].bool_param = response.is_final
            outputs = []
            if response.has_outputs:  # Triton's empty final response has no version
                reply.model_version, outputs = address.model_version, inference.outputs
            budget, wire = await self._calls.encode(
                self._context, reply, response.parameters, outputs, streamed=True
            )
            await self._write(budget, wire)
        finally:
            self._writing.release()

    async def _send_error(self, address: Any, message: str, ahead: asyncio.Task[None] | None) -> None:
        address.parameters[_FINAL].bool_param = True
        response = service_pb2.ModelStreamInferResponse(error_message=message, infer_response=address)
        await self._take_turn(ahead)
        try:
            await self._write(self._calls.outbox.small, response.SerializeToString())
        finally:
            self._writing.release()

    async def _take_turn(self, ahead: asyncio.Task[None] | None) -> None:
        """Wait for the reply ahead in line, then for the right to write.

        Replies that queue here count as pending, which bounds them across all the streams.
        """
        with self._dataplane.holding_back():
            if ahead is not None and not ahead.done():
                await asyncio.wait([ahead])
            await self._writing.acquire()

    async def _write(self, budget: ReplyBudget, wire: bytes) -> None:
        self._calls.outbox.add(self._context, budget, wire)
        try:
            # A write fails if the client has just gone; gRPC is then about to cancel the whole stream.
            with contextlib.suppress(grpc.aio.InternalError):
                await self._context.write(wire)
        finally:
            self._calls.outbox.remove(self._context)
