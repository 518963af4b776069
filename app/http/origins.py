"""Refusing the requests that another site's page makes through a browser."""

import ipaddress
import logging
import socket
from urllib.parse import urlsplit

from starlette.middleware.cors import CORSMiddleware
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from ..settings import ServerSettings

logger = logging.getLogger(__name__)

_MAX_LOGGED_ORIGINS = 10
_EXPOSED_HEADERS = ("inference-header-content-length", "prema-arrival-ns")


class OriginGuard:
    """Passes on a request that has no Origin, the server's own, or one that the user allowed."""

    def __init__(self, app: ASGIApp, settings: ServerSettings) -> None:
        self._app = app
        self._allowed = settings.allowed_origins
        self._with_cors = CORSMiddleware(
            app, self._allowed, allow_methods=["*"], allow_headers=["*"], expose_headers=_EXPOSED_HEADERS
        )
        self._own_names = {"localhost", socket.gethostname().lower(), settings.http_address.lower()}
        self._logged: set[str] = set()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        app = self._app
        for name, value in scope["headers"]:
            if name == b"origin":
                host = dict(scope["headers"]).get(b"host", b"")
                app = self._judge(value.decode("latin-1"), host.decode("latin-1"))
                break
        await app(scope, receive, send)

    def _judge(self, origin: str, host: str) -> ASGIApp:
        if origin in self._allowed or "*" in self._allowed:
            return self._with_cors
        # Host, and not our socket, has the port that the browser used: Docker or ssh may forward it.
        if origin.lower() in (f"http://{host.lower()}", f"https://{host.lower()}") and self._is_ours(origin):
            return self._app
        shown = ascii(origin[:200])
        message = f"Requests from pages at {shown} are refused. To serve them, give --allow-origin {shown}"
        # The browser hides the reply from the page, so its developer needs the log.
        if shown not in self._logged and len(self._logged) < _MAX_LOGGED_ORIGINS:
            self._logged.add(shown)
            logger.warning("%s", message)
        return JSONResponse({"error": message}, 403)

    def _is_ours(self, origin: str) -> bool:
        """Anyone can point a name of theirs at this server, but not an IP address or a name of ours."""
        try:
            name = urlsplit(origin).hostname or ""
            if name not in self._own_names and not name.endswith(".localhost"):
                ipaddress.ip_address(name)
        except ValueError:
            return False
        return True
