"""The infer route."""

from ..dataplane.inference import Inference
from ..dataplane.large_replies import is_large, join, make_pieces
from ..dataplane.service import DataPlane
from ..errors import UnsupportedError
from .body import BodyReader
from .codec import decode_checked, decode_quickly, encode_large_reply, encode_reply, signature_of
from .compression import choose_encoding, compress
from .connections import Transfers
from .exchange import JSON, Exchange, Headers

_HEADER_LENGTH = b"inference-header-content-length"
_BINARY = (b"content-type", b"application/octet-stream")
_SIZE_ADVICE = (
    "Raise --http-max-input-size, send a smaller batch, "
    "or mark inputs with the parameter 'shape_only' and leave out their data"
)


class InferRoute:
    """Takes infer requests to the data plane, and makes their replies."""

    def __init__(self, dataplane: DataPlane, reader: BodyReader, transfers: Transfers) -> None:
        self._reader = reader
        self._transfers = transfers
        self._dataplane = dataplane

    async def infer(self, exchange: Exchange) -> None:
        """Answer one request, or raise before anything is sent."""
        inference, request_id = await self._begin(exchange)
        await exchange.wait(self._dataplane, inference)
        await exchange.reply(200, *await self._encode(exchange, inference, request_id))

    async def _begin(self, exchange: Exchange) -> tuple[Inference, str]:
        """Submit the request, and return it with its id. A long queue must not hold its input tensors."""
        dataplane = self._dataplane
        body = await self._reader.read(
            exchange.headers, exchange.receive, dataplane.settings.max_body_bytes, _SIZE_ADVICE
        )
        model = dataplane.registry.find(exchange.model_name, exchange.version)
        signature, header_length = signature_of(model), exchange.headers.get(_HEADER_LENGTH)
        request = decode_quickly(signature, body, header_length)
        if request is None:
            with self._reader.budget.holding(body.size_bytes):
                request = await dataplane.workers.call(
                    body.size_bytes, decode_checked, signature, body, header_length
                )
            # It may have been unloaded meanwhile.
            model = dataplane.registry.find(exchange.model_name, exchange.version)
        if model.decoupled and not request.parameters.collect_responses:
            raise UnsupportedError(
                "HTTP end point doesn't support models with decoupled transaction policy. "
                "Use generate_stream or a gRPC stream, or set the parameter 'collect_responses'"
            )
        return dataplane.begin(model, request), request.id

    async def _encode(
        self, exchange: Exchange, inference: Inference, request_id: str
    ) -> tuple[Headers, bytes]:
        model, parameters, outputs = inference.model, self._dataplane.result(inference), inference.outputs
        if is_large(outputs):
            async with self._transfers.room_for_large_reply(sum(output.size_bytes for output in outputs)):
                contents = await make_pieces(outputs, self._dataplane.workers)
                pieces, binary = encode_large_reply(model, request_id, parameters, outputs, contents)
                json_bytes = sum(map(len, pieces)) if binary else None
                return await _as_asked(await join(pieces + binary), json_bytes, exchange.headers)
        json, binary = encode_reply(model, request_id, parameters, outputs)
        if binary:
            return await _as_asked(b"".join([json, *binary]), len(json), exchange.headers)
        return await _as_asked(json, None, exchange.headers)


async def _as_asked(
    body: bytes, json_bytes: int | None, headers: dict[bytes, bytes]
) -> tuple[Headers, bytes]:
    """A reply's headers and body, compressed if the request's `headers` ask for that.

    `json_bytes` is None unless binary tensors follow the JSON.
    """
    reply_headers = [JSON] if json_bytes is None else [_BINARY, (_HEADER_LENGTH, b"%d" % json_bytes)]
    accepted = headers.get(b"accept-encoding")
    encoding = choose_encoding(accepted) if accepted else None
    if encoding:
        reply_headers.append((b"content-encoding", encoding))
        body = await compress(body, encoding)
    return reply_headers, body
