"""The server's three ports: HTTP, gRPC and metrics."""

import logging
import socket
from typing import Protocol

from npu_sim.errors import InputError

from .dataplane.service import DataPlane
from .settings import GRPC_PORT, HTTP_PORT, METRICS_PORT, ServerSettings
from .sockets import bind

logger = logging.getLogger(__name__)


class _Running(Protocol):
    @property
    def port(self) -> int: ...

    @property
    def busy(self) -> bool: ...

    def sweep(self, step_s: float, /) -> None: ...

    async def stop(self, grace_s: float, /) -> None: ...


class Listeners:
    """The server's listening sockets and its gRPC listener.

    Someone who moves the HTTP port wants a second server. So a gRPC or metrics port that they did not name
    gives way to a free one if it is taken.
    """

    def __init__(self, settings: ServerSettings) -> None:
        if not (settings.allow_http or settings.allow_grpc):
            raise InputError("Nothing to serve: leave one of --allow-http and --allow-grpc true.")
        self._settings = settings
        self.http: socket.socket | None = None
        if settings.allow_http:
            self.http = bind(
                "http", settings.http_address, settings.http_port, reuse_port=settings.reuse_http_port
            )
        self.metrics: socket.socket | None = None
        self.grpc: _Running | None = None
        if settings.allow_metrics:
            self.metrics = self._bind_metrics(settings.metrics_address or settings.http_address)

    @property
    def sockets(self) -> list[socket.socket]:
        """The sockets that uvicorn serves: HTTP and metrics."""
        return [listener for listener in (self.http, self.metrics) if listener is not None]

    def close(self) -> None:
        """Close the HTTP and metrics sockets."""
        for listener in self.sockets:
            listener.close()

    async def start_grpc(self, dataplane: DataPlane) -> None:
        """Start the gRPC listener, on a free port if its usual one is taken and may give way."""
        from .grpc.server import start_grpc

        address = self._settings.grpc_address or self._settings.http_address
        port = self._first_choice(self._settings.grpc_port, GRPC_PORT)
        try:
            self.grpc = await start_grpc(dataplane, address, port)
        except InputError:
            if not self._gives_way(self._settings.grpc_port):
                raise
            self.grpc = await start_grpc(dataplane, address, 0)
            logger.warning("Port %d is taken, so gRPC is on a free one.", port)

    def _bind_metrics(self, address: str) -> socket.socket:
        settings = self._settings
        port = self._first_choice(settings.metrics_port, METRICS_PORT)
        try:
            # Requests are told apart by their port, so even on another address it must be their own.
            if port and (port == settings.grpc_port or (settings.allow_http and port == settings.http_port)):
                raise InputError(f"Port {port} is given to two services. Change --metrics-port.")
            return bind("metrics", address, port)
        except InputError:
            if not self._gives_way(settings.metrics_port):
                raise
            listener = bind("metrics", address, 0)
            logger.warning("Port %d is taken, so metrics are on a free one.", port)
            return listener

    def _first_choice(self, named_port: int | None, usual_port: int) -> int:
        if named_port is not None:
            return named_port
        return usual_port if self._settings.http_port else 0

    def _gives_way(self, named_port: int | None) -> bool:
        return named_port is None and self._settings.http_port != HTTP_PORT
