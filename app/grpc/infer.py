"""ModelInfer and ModelStreamInfer."""

from __future__ import annotations

import asyncio
import contextlib
from typing import TYPE_CHECKING, Any

import grpc
from tritonclient.grpc import service_pb2

from ..plane.errors import ServingError
from .codec import decode_request, encode_result
from .wire import Context, MessageReader, parse, refuse

if TYPE_CHECKING:
    from ..plane.service import DataPlane, Inference

MAX_STREAM_IN_FLIGHT = 4096  # past this a stream is not read, so its client is held back


async def infer(plane: DataPlane, reader: MessageReader, _requests: object, context: Context) -> bytes:
    """gRPC cancels this task on a hang-up or a passed deadline, and `plane.wait` then cancels the job."""
    reply = service_pb2.ModelInferResponse()
    try:
        inference = _begin(plane, await reader.read(context), reply)
        await plane.wait(inference)
        encode_result(reply, plane.result(inference), inference.outputs)
    except ServingError as error:
        await refuse(context, error)
    wire: bytes = reply.SerializeToString()
    return wire


async def stream_infer(plane: DataPlane, _requests: object, context: Context) -> None:
    await _Stream(plane, context).serve()


class _Stream:
    """Requests arrive in the order sent, and each is answered as it ends. An error ends only its request."""

    def __init__(self, plane: DataPlane, context: Context) -> None:
        self._plane = plane
        self._context = context
        self._room = asyncio.Semaphore(MAX_STREAM_IN_FLIGHT)
        self._writing = asyncio.Lock()  # gRPC allows one write at a time

    async def serve(self) -> None:
        async with asyncio.TaskGroup() as answers:
            while await self._room.acquire() and isinstance(wire := await self._context.read(), bytes):
                answers.create_task(self._answer([wire]))

    async def _answer(self, unread: list[bytes]) -> None:
        """The message comes in a list, so that it can be let go of while the job waits."""
        response = service_pb2.ModelStreamInferResponse()
        reply = response.infer_response
        # Only a decoupled model sends more than one response, or an empty last one.
        reply.parameters["triton_final_response"].bool_param = True
        try:
            inference = _begin(self._plane, unread.pop(), reply)
            await self._plane.wait(inference)
            parameters, outputs = self._plane.result(inference), inference.outputs
        except ServingError as error:
            response.error_message = str(error)
            parameters, outputs = {}, []
        async with self._writing:
            # Made only now: a client that reads slowly must not pile up output tensors here.
            encode_result(reply, parameters, outputs)
            # A write fails if the client has just gone; gRPC is then about to cancel the whole stream.
            with contextlib.suppress(grpc.aio.InternalError):
                await self._context.write(response.SerializeToString())
        self._room.release()


def _begin(plane: DataPlane, wire: object, reply: Any) -> Inference:
    """Submit the request and address its reply. Nothing keeps the input tensors afterwards."""
    message = parse(service_pb2.ModelInferRequest, wire)
    reply.id = message.id
    model = plane.registry.find(message.model_name, message.model_version)
    reply.model_name, reply.model_version = model.name, str(model.version)
    return plane.begin(model, decode_request(model, message))
