"""The infer route, as a plain ASGI handler in front of FastAPI.

It carries nearly all the traffic, and FastAPI's routing would cost more than the work itself.
"""

import asyncio
import math
import re

import orjson
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Receive, Scope, Send

from ..plane.errors import STOPPED, QueueError, ServingError, UnavailableError, UnsupportedError
from ..plane.limits import MAX_JSON_CONTAINERS
from ..plane.pacing.live import Ticket
from ..plane.service import DataPlane, Inference
from .body import BodyReader, check_json_size
from .codec import decode_request, encode_reply
from .compression import choose_encoding, compress
from .connections import Transfers

_PATH = re.compile(r"/v2/models/([^/]+)(?:/versions/([0-9]+))?/infer")
_HEADER_LENGTH = b"inference-header-content-length"
_JSON = (b"content-type", b"application/json")
_BINARY = (b"content-type", b"application/octet-stream")
_SIZE_ADVICE = "Send a smaller batch, or mark inputs with the parameter 'shape_only' and leave out their data"
_LARGE_REPLY_ELEMENTS = 2**15

_Headers = list[tuple[bytes, bytes]]


class InferRoute:
    """Answers infer requests itself, and passes all others to `rest`."""

    def __init__(self, plane: DataPlane, reader: BodyReader, transfers: Transfers, rest: ASGIApp) -> None:
        self._reader = reader
        self._transfers = transfers
        self._plane = plane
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
                status, headers, body = (
                    error.status,
                    _error_headers(error),
                    orjson.dumps({"error": str(error)}),
                )
            except MemoryError:
                status, headers = 503, [_JSON]
                body = orjson.dumps({"error": "The server has too little memory for this request"})
            except ClientDisconnect:
                return
        headers.append((b"content-length", b"%d" % len(body)))
        await send({"type": "http.response.start", "status": status, "headers": headers})
        await send({"type": "http.response.body", "body": body})

    async def _infer(
        self, name: str, version: str | None, scope: Scope, receive: Receive
    ) -> tuple[_Headers, bytes]:
        headers = dict(scope["headers"])
        body = await self._reader.read(headers, receive, self._plane.settings.max_body_bytes, _SIZE_ADVICE)
        if body.size > MAX_JSON_CONTAINERS:
            check_json_size(body, headers.get(_HEADER_LENGTH))
        model = self._plane.registry.find(name, version)
        request = decode_request(model, body, headers.get(_HEADER_LENGTH))
        inference = self._plane.begin(model, request)
        request_id = request.id
        del body, request  # a long queue must not hold its input tensors
        await self._wait(inference, receive)
        if inference.ticket.job.status == "ok":
            for output in inference.outputs:
                if math.prod(output.shape) > _LARGE_REPLY_ELEMENTS:
                    async with self._transfers.room_for_large_reply():
                        return await self._reply(inference, request_id, headers)
        return await self._reply(inference, request_id, headers)

    async def _reply(
        self, inference: Inference, request_id: str, headers: dict[bytes, bytes]
    ) -> tuple[_Headers, bytes]:
        parameters = self._plane.result(inference)
        json, binary = encode_reply(
            inference.ticket.job.work.model, request_id, parameters, inference.outputs
        )
        if binary:
            reply_headers, reply = [_BINARY, (_HEADER_LENGTH, b"%d" % len(json))], b"".join([json, *binary])
        else:
            reply_headers, reply = [_JSON], json
        if (accepted := headers.get(b"accept-encoding")) and (encoding := choose_encoding(accepted)):
            reply_headers.append((b"content-encoding", encoding))
            reply = await compress(reply, encoding)
        return reply_headers, reply

    async def _wait(self, inference: Inference, receive: Receive) -> None:
        # At full speed one turn of the loop is enough, which saves a task for each request.
        await asyncio.sleep(0)
        if inference.ticket.ended.done() and not inference.delay_s:
            return
        watcher = asyncio.create_task(self._cancel_on_hang_up(inference.ticket, receive))
        try:
            await self._plane.wait(inference)
        except asyncio.CancelledError:
            raise UnavailableError(STOPPED) from None
        finally:
            watcher.cancel()

    async def _cancel_on_hang_up(self, ticket: Ticket, receive: Receive) -> None:
        while (await receive())["type"] != "http.disconnect":
            pass
        self._plane.npu.cancel(ticket)


def _error_headers(error: ServingError) -> _Headers:
    if isinstance(error, QueueError):
        return [_JSON, (b"prema-arrival-ns", b"%d" % error.arrival_ns)]
    if isinstance(error, UnsupportedError):
        return [_JSON, (b"accept-encoding", b"gzip, deflate")]
    return [_JSON]
