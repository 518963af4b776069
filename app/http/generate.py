"""The routes `generate` and `generate_stream`."""

import asyncio
from collections.abc import Mapping
from typing import Any

from ..dataplane.inference import Inference
from ..dataplane.large_replies import is_large, join, make_pieces
from ..dataplane.responses import responses
from ..dataplane.service import DataPlane
from ..errors import OUT_OF_MEMORY, BadRequestError, ServingError, UnavailableError
from ..limits import PARSED_AT_ONCE_BYTES
from .body import BodyReader
from .codec import signature_of
from .connections import Transfers
from .exchange import JSON, Exchange, Headers, error_headers, error_json
from .generate_codec import decode_generate, decode_generate_checked, encode_generated

_EVENT_STREAM = (b"content-type", b"text/event-stream; charset=utf-8")
_EVENT = (b"data: ", b"\n\n")
_SIZE_ADVICE = "Raise --http-max-input-size, or send less"


class _Events:
    """A reply of server-sent events. Its status waits for the first, which may be an error."""

    def __init__(self, exchange: Exchange) -> None:
        self._send = exchange.send
        self._has_started = False

    async def add(self, event: bytes) -> None:
        """Send an event, and wait until the client has room for another."""
        await self._start(200, [])
        await self._send({"type": "http.response.body", "body": event, "more_body": True})
        # uvicorn waits for room before it writes, and otherwise never gives up the loop.
        await self._send({"type": "http.response.body", "more_body": True})
        await asyncio.sleep(0)

    async def end(self, error: ServingError | None = None) -> None:
        """End the reply, with `error` as its last event if there is one."""
        last = b""
        if error is None:
            await self._start(200, [])
        else:
            await self._start(error.status, error_headers(error))
            last = error_json(error).join(_EVENT)
        await self._send({"type": "http.response.body", "body": last})

    async def _start(self, status: int, headers: Headers) -> None:
        if not self._has_started:
            self._has_started = True
            await self._send(
                {"type": "http.response.start", "status": status, "headers": [_EVENT_STREAM, *headers]}
            )


class GenerateRoutes:
    """Takes generate requests to the data plane, and makes their replies."""

    def __init__(self, dataplane: DataPlane, reader: BodyReader, transfers: Transfers) -> None:
        self._reader = reader
        self._transfers = transfers
        self._dataplane = dataplane

    async def generate(self, exchange: Exchange) -> None:
        """Answer with a request's only response, or raise before anything is sent."""
        inference, request_id = await self._begin(exchange)
        await exchange.wait(self._dataplane, inference)
        parameters = self._dataplane.result(inference)
        count = parameters.get("responses", 1)
        if count != 1:
            raise BadRequestError(
                "generate expects model to produce exactly 1 response, use generate stream for model that "
                f"generates various number of responses. This request had {count}"
            )
        await exchange.reply(200, [JSON], await self._encode(inference, request_id, parameters))

    async def generate_stream(self, exchange: Exchange) -> None:
        """Send each response as an event. It raises only for a request that its model did not accept."""
        inference, request_id = await self._begin(exchange)
        events = _Events(exchange)
        try:
            await self._send_responses(exchange, events, inference, request_id)
        except ServingError as error:
            if inference.was_turned_away:
                raise
            await events.end(error)
        else:
            await events.end()

    async def _send_responses(
        self, exchange: Exchange, events: _Events, inference: Inference, request_id: str
    ) -> None:
        try:
            with exchange.watching(self._dataplane, inference) as hang_up:
                async for response in responses(self._dataplane, inference):
                    if hang_up.done():
                        return
                    if response.has_outputs:
                        await events.add(
                            await self._encode(inference, request_id, response.parameters, _EVENT)
                        )
        except MemoryError:
            raise UnavailableError(OUT_OF_MEMORY) from None
        finally:
            self._dataplane.withdraw(inference)

    async def _begin(self, exchange: Exchange) -> tuple[Inference, str]:
        """Submit the request, and return it with its id. A long queue must not hold its input tensors."""
        dataplane = self._dataplane
        if exchange.headers.get(b"content-encoding", b"").strip().lower() not in (b"", b"identity"):
            raise BadRequestError("Unsupported content-encoding, only 'identity' is supported.")
        body = await self._reader.read(
            exchange.headers, exchange.receive, dataplane.settings.max_body_bytes, _SIZE_ADVICE
        )
        model = dataplane.registry.find(exchange.model_name, exchange.version)
        if body.size_bytes <= PARSED_AT_ONCE_BYTES:
            request = decode_generate(signature_of(model), body)
        else:
            with self._reader.budget.holding(body.size_bytes):
                request = await dataplane.workers.call(
                    body.size_bytes, decode_generate_checked, signature_of(model), body
                )
            # It may have been unloaded meanwhile.
            model = dataplane.registry.find(exchange.model_name, exchange.version)
        return dataplane.begin(model, request), request.id

    async def _encode(
        self,
        inference: Inference,
        request_id: str,
        parameters: Mapping[str, Any],
        frame: tuple[bytes, bytes] = (b"", b""),
    ) -> bytes:
        """One response, between the two halves of `frame`."""
        model, outputs = inference.model, inference.outputs
        if not is_large(outputs):
            contents = [[output.contents()] for output in outputs]
            return b"".join(encode_generated(model, request_id, parameters, outputs, contents)).join(frame)
        async with self._transfers.room_for_large_reply(sum(output.size_bytes for output in outputs)):
            contents = await make_pieces(outputs, self._dataplane.workers)
            pieces = encode_generated(model, request_id, parameters, outputs, contents)
            return await join([frame[0], *pieces, frame[1]])
