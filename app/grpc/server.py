"""The gRPC listener. It runs on the caller's event loop, as the data plane needs."""

from __future__ import annotations

from typing import TYPE_CHECKING

import grpc

from npu_sim.errors import InputError

from ..sockets import bind, host_and_port
from .service import handlers

if TYPE_CHECKING:
    from ..plane.service import DataPlane

_MAX_UNREAD_CALLS = 100_000
_LARGEST_MESSAGE_BYTES = 2**31 - 1  # that gRPC can be told of
_OPTIONS = (
    ("grpc.so_reuseport", 0),  # or a second server would silently take half of the connections
    # By default gRPC starts cancelling calls once a burst of 1,000 waits for the loop.
    ("grpc.server.max_pending_requests", _MAX_UNREAD_CALLS),
    ("grpc.server.max_pending_requests_hard_limit", _MAX_UNREAD_CALLS),
)


class GrpcServer:
    def __init__(self, server: grpc.aio.Server, port: int) -> None:
        self._server = server
        self.port = port

    async def stop(self, grace_s: float) -> None:
        """Refuse new calls, and cancel those still open after `grace_s`."""
        await self._server.stop(grace_s)


async def start_grpc(plane: DataPlane, address: str, port: int) -> GrpcServer:
    """Port 0 picks a free one."""
    with bind("grpc", address, port) as trial:  # gRPC would log a failure, and not tell us why
        host = trial.getsockname()[0]
    size = ("grpc.max_receive_message_length", min(plane.settings.max_body_bytes, _LARGEST_MESSAGE_BYTES))
    server = grpc.aio.server(handlers=handlers(plane), options=(*_OPTIONS, size))
    try:
        port = server.add_insecure_port(host_and_port(host, port))
    except RuntimeError:
        raise InputError(f"Port {port} on {address} was taken as we started. Change --grpc-port.") from None
    await server.start()
    return GrpcServer(server, port)
