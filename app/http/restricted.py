"""Applying --http-restricted-api to Triton's routes."""

import re
from collections.abc import Mapping

from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from ..restrictions import Restriction

_MODEL = "/v2/models/[^/]+(/versions/[^/]+)?"
# The first match decides, so /v2/models/stats is not taken for a model. Like the router's, `$` allows a newline.
_GROUP_PATHS = {
    "health": re.compile(f"(/v2/health/[^/]+|{_MODEL}/ready)$"),
    "inference": re.compile(f"{_MODEL}/(infer|generate|generate_stream)$"),
    "statistics": re.compile(f"(/v2/models|{_MODEL})/stats$"),
    "model-config": re.compile(f"{_MODEL}/config$"),
    "model-repository": re.compile("/v2/repository/"),
    "shared-memory": re.compile("/v2/(system|cuda)sharedmemory/"),
    "trace": re.compile(f"(/v2|{_MODEL})/trace/setting$"),
    "logging": re.compile("/v2/logging$"),
    "metadata": re.compile(f"(/v2|{_MODEL})$"),
}


class RestrictedRoutes:
    """Answers 403 to a request that lacks the header which its route's group needs."""

    def __init__(self, app: ASGIApp, restrictions: Mapping[str, Restriction]) -> None:
        self._app = app
        self._restrictions = restrictions

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        group = next((group for group, paths in _GROUP_PATHS.items() if paths.match(scope["path"])), "")
        needed = self._restrictions.get(group)
        if needed is None or needed.admits(dict(scope["headers"]).get(needed.header.lower().encode(), b"")):
            await self._app(scope, receive, send)
            return
        message = (
            f"This API is restricted, expecting header '{needed.header}' as --http-restricted-api sets it"
        )
        await JSONResponse({"error": message}, 403)(scope, receive, send)
