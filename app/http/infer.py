"""The infer route, as a plain ASGI handler in front of FastAPI.

It carries nearly all the traffic, and FastAPI's routing would cost more than the work itself.
"""

import asyncio
import re

import orjson
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Receive, Scope, Send

from ..dataplane.inference import Inference
from ..dataplane.large_replies import is_large, join, make_pieces
from ..dataplane.service import DataPlane
from ..errors import (
    OUT_OF_MEMORY,
    STOPPED,
    QueueError,
    RefusedError,
    ServingError,
    UnavailableError,
    UnknownEncodingError,
    UnsupportedError,
)
from ..pacing.live import Ticket
from .body import BodyReader
from .codec import Signature, decode_checked, decode_quickly, encode_large_reply, encode_reply
from .compression import choose_encoding, compress
from .connections import Transfers

_PATH = re.compile(r"/v2/models/([^/]+)(?:/versions/([0-9]+))?/infer")
_HEADER_LENGTH = b"inference-header-content-length"
_JSON = (b"content-type", b"application/json")
_BINARY = (b"content-type", b"application/octet-stream")
_SIZE_ADVICE = (
    "Raise --http-max-input-size, send a smaller batch, "
    "or mark inputs with the parameter 'shape_only' and leave out their data"
)

_Headers = list[tuple[bytes, bytes]]


class InferRoute:
    """Answers infer requests itself, and passes all others to `rest`."""

    def __init__(self, dataplane: DataPlane, reader: BodyReader, transfers: Transfers, rest: ASGIApp) -> None:
        self._reader = reader
        self._transfers = transfers
        self._dataplane = dataplane
        self._rest = rest

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        route = _PATH.fullmatch(scope["path"]) if scope["type"] == "http" else None
        if route is None:
            await self._rest(scope, receive, send)
            return
        if scope["method"] != "POST":
            status, headers = 405, [_JSON, (b"allow", b"POST")]
            body = orjson.dumps({"error": "Method Not Allowed"})
        else:
            try:
                status = 200
                headers, body = await self._infer(route[1], route[2], scope, receive)
            except ServingError as error:
                status, headers = error.status, _error_headers(error)
                body = orjson.dumps({"error": str(error)})
            except MemoryError:
                status, headers = 503, [_JSON]
                body = orjson.dumps({"error": OUT_OF_MEMORY})
            except ClientDisconnect:
                return
        headers.append((b"content-length", b"%d" % len(body)))
        await send({"type": "http.response.start", "status": status, "headers": headers})
        await send({"type": "http.response.body", "body": body})

    async def _infer(
        self, name: str, version: str | None, scope: Scope, receive: Receive
    ) -> tuple[_Headers, bytes]:
        headers = dict(scope["headers"])
        body = await self._reader.read(
            headers, receive, self._dataplane.settings.max_body_bytes, _SIZE_ADVICE
        )
        model = self._dataplane.registry.find(name, version)
        header_length = headers.get(_HEADER_LENGTH)
        request = decode_quickly(model, body, header_length)
        if request is None:
            signature = Signature(model.name, model.inputs, model.outputs, model.max_batch_size)
            with self._reader.budget.holding(body.size_bytes):
                request = await self._dataplane.workers.call(
                    body.size_bytes, decode_checked, signature, body, header_length
                )
            model = self._dataplane.registry.find(name, version)  # it may have been unloaded meanwhile
        if model.decoupled and not request.parameters.collect_responses:
            raise UnsupportedError(
                "HTTP end point doesn't support models with decoupled transaction policy. "
                "Use generate_stream or a gRPC stream, or set the parameter 'collect_responses'"
            )
        inference = self._dataplane.begin(model, request)
        request_id = request.id
        del body, request  # a long queue must not hold its input tensors
        await self._wait(inference, receive)
        parameters, outputs = self._dataplane.result(inference), inference.outputs
        if is_large(outputs):
            async with self._transfers.room_for_large_reply(sum(output.size_bytes for output in outputs)):
                contents = await make_pieces(outputs, self._dataplane.workers)
                pieces, binary = encode_large_reply(model, request_id, parameters, outputs, contents)
                json_bytes = sum(map(len, pieces)) if binary else None
                return await _reply(await join(pieces + binary), json_bytes, headers)
        json, binary = encode_reply(model, request_id, parameters, outputs)
        if binary:
            return await _reply(b"".join([json, *binary]), len(json), headers)
        return await _reply(json, None, headers)

    async def _wait(self, inference: Inference, receive: Receive) -> None:
        # At full speed one turn of the loop is enough, which saves a task for each request.
        await asyncio.sleep(0)
        if inference.ticket.ended.done() and not inference.delay_s:
            return
        watcher = asyncio.create_task(self._cancel_on_hang_up(inference.ticket, receive))
        try:
            await self._dataplane.wait(inference)
        except asyncio.CancelledError:
            raise UnavailableError(STOPPED) from None
        finally:
            watcher.cancel()

    async def _cancel_on_hang_up(self, ticket: Ticket, receive: Receive) -> None:
        while (await receive())["type"] != "http.disconnect":
            pass
        self._dataplane.engine.cancel(ticket)


async def _reply(body: bytes, json_bytes: int | None, headers: dict[bytes, bytes]) -> tuple[_Headers, bytes]:
    """A reply's headers and body, compressed if the request's `headers` ask for that.

    `json_bytes` is None unless binary tensors follow the JSON.
    """
    reply_headers = [_JSON] if json_bytes is None else [_BINARY, (_HEADER_LENGTH, b"%d" % json_bytes)]
    accepted = headers.get(b"accept-encoding")
    encoding = choose_encoding(accepted) if accepted else None
    if encoding:
        reply_headers.append((b"content-encoding", encoding))
        body = await compress(body, encoding)
    return reply_headers, body


def _error_headers(error: ServingError) -> _Headers:
    if isinstance(error, QueueError | RefusedError):
        return [_JSON, (b"prema-arrival-ns", b"%d" % error.arrival_ns)]
    if isinstance(error, UnknownEncodingError):
        return [_JSON, (b"accept-encoding", b"gzip, deflate")]
    return [_JSON]
