"""The routes that run a model, as a plain ASGI handler in front of FastAPI.

They carry nearly all the traffic, and FastAPI's routing would cost more than the work itself.
"""

import re

from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Receive, Scope, Send

from ..dataplane.service import DataPlane
from ..errors import OUT_OF_MEMORY, ServingError, UnavailableError
from .body import BodyReader
from .connections import Transfers
from .exchange import JSON, Exchange, Headers, error_headers, error_json
from .generate import GenerateRoutes
from .infer import InferRoute

_PATH = re.compile(r"/v2/models/([^/]+)(?:/versions/([0-9]+))?/(infer|generate|generate_stream)")


class InferenceRoutes:
    """Answers `infer`, `generate` and `generate_stream` itself, and passes all other requests to `rest`."""

    def __init__(self, dataplane: DataPlane, reader: BodyReader, transfers: Transfers, rest: ASGIApp) -> None:
        generate = GenerateRoutes(dataplane, reader, transfers)
        self._handlers = {
            "infer": InferRoute(dataplane, reader, transfers).infer,
            "generate": generate.generate,
            "generate_stream": generate.generate_stream,
        }
        self._rest = rest

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        route = _PATH.fullmatch(scope["path"]) if scope["type"] == "http" else None
        if route is None:
            await self._rest(scope, receive, send)
            return
        exchange = Exchange(route[1], route[2], scope, receive, send)
        if scope["method"] != "POST":
            await exchange.reply(405, [JSON, (b"allow", b"POST")], b'{"error":"Method Not Allowed"}')
            return
        try:
            await self._handlers[route[3]](exchange)
        except ServingError as error:
            refusal = _refusal(error)
        except MemoryError:
            refusal = _refusal(UnavailableError(OUT_OF_MEMORY))
        except ClientDisconnect:
            return
        else:
            return
        # Only now: sending may have to wait, and the error's frames hold the body.
        await exchange.reply(*refusal)


def _refusal(error: ServingError) -> tuple[int, Headers, bytes]:
    return error.status, [JSON, *error_headers(error)], error_json(error)
