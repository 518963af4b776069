"""ModelInfer, and the steps that it shares with ModelStreamInfer."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from tritonclient.grpc import service_pb2

from ..dataplane.budget import Budget
from ..dataplane.large_replies import is_large, join, make_pieces
from ..dataplane.output_values import echoed_inputs
from ..dataplane.request import RequestedOutput
from ..errors import OUT_OF_MEMORY, ServingError, UnavailableError, UnsupportedError
from .codec import Decoded, decode_checked, decode_quickly, encode_large_result, encode_result
from .framing import framed
from .wire import Context, MessageReader, checked_message, refuse

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence

    from ..dataplane.inference import Inference
    from ..dataplane.outputs import Output
    from ..dataplane.service import DataPlane
    from .outbox import Outbox, ReplyBudget

_INFER_RESPONSE_FIELD = service_pb2.ModelStreamInferResponse.INFER_RESPONSE_FIELD_NUMBER


class InferCalls:
    """Takes inference messages to the data plane, and makes their replies."""

    def __init__(self, dataplane: DataPlane, outbox: Outbox) -> None:
        self.dataplane = dataplane
        self.outbox = outbox
        self._reader = MessageReader(dataplane.settings.transfer_timeout_s)
        self._undecoded = Budget(dataplane.settings.max_undecoded_bytes, "--grpc-max-input-size")

    async def infer(self, _requests: object, context: Context) -> bytes:
        """Answer one ModelInfer call.

        gRPC cancels this task on a hang-up or a passed deadline, and `dataplane.wait` then cancels the request.
        """
        reply = service_pb2.ModelInferResponse()
        try:
            inference = await self.begin(await self._reader.read(context), reply)
            await self.dataplane.wait(inference)
            budget, wire = await self.encode(
                context, reply, self.dataplane.result(inference), inference.outputs
            )
        except ServingError as error:
            await refuse(context, error)
        return self.outbox.add_last(context, budget, wire)

    async def begin(self, received: object, reply: Any, *, streamed: bool = False) -> Inference:
        """Submit the request and address its reply. Nothing keeps the input tensors afterwards."""
        limit_bytes = self.dataplane.settings.max_message_bytes
        wire = checked_message(received, limit_bytes, "Send a smaller batch, or raise --grpc-max-input-size")
        decoded = decode_quickly(wire) or await self._decode_in_worker(wire)
        reply.id = decoded.id
        model = self.dataplane.registry.find(decoded.model_name, decoded.model_version)
        reply.model_name, reply.model_version = model.name, str(model.version)
        request = decoded.request()
        if model.decoupled and not (streamed or request.parameters.collect_responses):
            raise UnsupportedError(
                "ModelInfer RPC doesn't support models with decoupled transaction policy. "
                "Use ModelStreamInfer, or set the parameter 'collect_responses'"
            )
        if not request.outputs:
            request.outputs = [RequestedOutput(spec.name, binary=True) for spec in model.outputs]
        return self.dataplane.begin(model, request)

    async def _decode_in_worker(self, wire: bytes) -> Decoded:
        """Only decoding shows the model, so a request to one that echoes inputs is decoded again to keep them."""
        registry, workers = self.dataplane.registry, self.dataplane.workers
        with self._undecoded.holding(len(wire)):
            decoded = await workers.call(len(wire), decode_checked, wire)
            if registry.is_ready(decoded.model_name, decoded.model_version):
                echoed = echoed_inputs(registry.find(decoded.model_name, decoded.model_version))
                if echoed:
                    return await workers.call(len(wire), decode_checked, wire, echoed)
            return decoded

    async def encode(
        self,
        context: Context,
        reply: Any,
        parameters: Mapping[str, Any],
        outputs: Sequence[Output],
        *,
        streamed: bool = False,
    ) -> tuple[ReplyBudget, bytes]:
        """The reply's bytes, once there is room for them. Add them to the outbox before the next `await`."""
        outbox, peer = self.outbox, context.peer()
        size_bytes = sum(output.size_bytes for output in outputs)
        budget = outbox.budget_for(size_bytes)
        if is_large(outputs):
            async with outbox.room(peer, budget, size_bytes):
                contents = await make_pieces(outputs, self.dataplane.workers)
                pieces = encode_large_result(reply, parameters, outputs, contents)
                try:
                    return budget, await join(_in_stream_response(pieces) if streamed else pieces)
                except MemoryError:
                    raise UnavailableError(OUT_OF_MEMORY) from None
        await outbox.wait_for_room(peer, budget, size_bytes)
        wire = encode_result(reply, parameters, outputs)
        return budget, b"".join(_in_stream_response([wire])) if streamed else wire


def _in_stream_response(pieces: list[bytes]) -> list[bytes]:
    return framed(_INFER_RESPONSE_FIELD, pieces)
