"""Reading a request's body: bounded, and with no copy of the parts that nobody looks at."""

import asyncio
import codecs
import zlib
from typing import TypeVar

from pydantic import BaseModel, ValidationError
from starlette.requests import ClientDisconnect, Request
from starlette.types import Receive

from ..dataplane.budget import Budget
from ..errors import BadRequestError, UnknownEncodingError
from ..limits import MAX_JSON_CONTAINERS, MAX_JSON_VALUES

_ZLIB_WINDOW_BITS = {b"gzip": zlib.MAX_WBITS | 16, b"deflate": zlib.MAX_WBITS}
_INFLATED_AT_ONCE_BYTES = 2**20  # any more would hold up other replies, so a thread does it

_Schema = TypeVar("_Schema", bound=BaseModel)


class Body:
    """The body in the chunks that it arrived in."""

    __slots__ = ("_chunks", "size_bytes")

    def __init__(self, chunks: list[bytes]) -> None:
        self._chunks = chunks
        self.size_bytes = sum(map(len, chunks))

    def read(self, start: int, end: int) -> bytes:
        """The bytes from `start` up to `end`, joined."""
        parts = []
        for chunk in self._chunks:
            if end <= 0:
                break
            parts.append(chunk[max(start, 0) : end])
            start -= len(chunk)
            end -= len(chunk)
        return b"".join(parts)


class BodyReader:
    """Reads every body, so that it can bound the bytes that they hold between them."""

    def __init__(self, budget_bytes: int) -> None:
        self.budget = Budget(budget_bytes, "--http-max-input-size")
        self._inflating = asyncio.Lock()

    async def read(
        self, headers: dict[bytes, bytes], receive: Receive, limit_bytes: int, advice: str
    ) -> Body:
        """Read one body of at most `limit_bytes`, and decompress it.

        It no longer counts once it is returned: to keep a large one past an `await`, hold it in `budget`.
        """
        # The HTTP parser has already refused a Content-Length that is not a number.
        _check_size(int(headers.get(b"content-length", 0)), limit_bytes, advice)
        chunks = []
        size_bytes = held_bytes = 0
        try:
            while True:
                message = await receive()
                if message["type"] == "http.disconnect":
                    raise ClientDisconnect
                chunks.append(message.get("body", b""))
                size_bytes += len(chunks[-1])
                _check_size(size_bytes, limit_bytes, advice)
                if not message.get("more_body"):
                    break
                held_bytes += self.budget.take(size_bytes - held_bytes)
            encoding = headers.get(b"content-encoding", b"").strip().lower()
            if encoding in (b"", b"identity"):
                return Body(chunks)
            plain = _decompress(chunks, encoding, min(limit_bytes, _INFLATED_AT_ONCE_BYTES))
            if limit_bytes >= plain.size_bytes > _INFLATED_AT_ONCE_BYTES:
                del plain
                held_bytes += self.budget.take(size_bytes - held_bytes)
                async with self._inflating:
                    plain = await asyncio.to_thread(_decompress, chunks, encoding, limit_bytes)
            _check_size(plain.size_bytes, limit_bytes, advice)
            return plain
        finally:
            self.budget.give_back(held_bytes)


def check_json_size(text: bytes) -> None:
    """Refuse JSON that would take too much memory once parsed. Marks inside strings count too."""
    if text.count(b",") > MAX_JSON_VALUES or text.count(b"[") + text.count(b"{") > MAX_JSON_CONTAINERS:
        raise BadRequestError(
            f"the request's JSON exceeds the limit of {MAX_JSON_VALUES} values, or of "
            f"{MAX_JSON_CONTAINERS} arrays and objects. Send the tensors in the binary format"
        )


async def read_bytes(request: Request, advice: str, limit_bytes: int) -> bytes:
    """The whole body of a FastAPI request. `advice` ends the error if it is too large."""
    reader: BodyReader = request.app.state.body_reader
    body = await reader.read(dict(request.scope["headers"]), request.receive, limit_bytes, advice)
    return body.read(0, body.size_bytes)


async def read_json(
    request: Request, schema: type[_Schema], advice: str, limit_bytes: int = 2**20
) -> _Schema:
    """The body as `schema`, where an empty body is an empty object.

    Content-Type is ignored, since Triton's clients send none.
    """
    body = await read_bytes(request, advice, limit_bytes)
    try:
        return schema.model_validate_json(body.removeprefix(codecs.BOM_UTF8).strip() or b"{}")
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(map(str, first["loc"])) or "body"
        raise BadRequestError(f"{where}: {first['msg']}. {advice}") from None


def _decompress(chunks: list[bytes], encoding: bytes, limit_bytes: int) -> Body:
    """Decompress a body, stopping one byte past the limit."""
    if encoding not in _ZLIB_WINDOW_BITS:
        raise UnknownEncodingError("Unsupported compression type. Use gzip or deflate")
    stream = zlib.decompressobj(_ZLIB_WINDOW_BITS[encoding])
    problem = f"the body is not the whole {encoding.decode()} stream that Content-Encoding promises"
    parts, room_bytes = [], limit_bytes + 1
    for chunk in chunks:
        try:
            parts.append(stream.decompress(chunk, room_bytes))
        except zlib.error:
            raise BadRequestError(problem) from None
        room_bytes -= len(parts[-1])
        if not room_bytes:
            return Body(parts)
        if stream.unused_data:
            break
    if not stream.eof or stream.unused_data:
        raise BadRequestError(problem)
    return Body(parts)


def _check_size(size_bytes: int, limit_bytes: int, advice: str) -> None:
    if size_bytes > limit_bytes:
        raise BadRequestError(f"the request body exceeds the limit of {limit_bytes} bytes. {advice}")
