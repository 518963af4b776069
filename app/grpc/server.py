"""The gRPC listener. It runs on the caller's event loop, as the data plane needs."""

from __future__ import annotations

import logging
from typing import TYPE_CHECKING

import grpc

from npu_sim.errors import InputError

from ..limits import LARGEST_MESSAGE_BYTES
from ..sockets import bind, host_and_port
from .infer import InferCalls
from .outbox import Outbox
from .service import handlers
from .streams import Streams

if TYPE_CHECKING:
    from ..dataplane.service import DataPlane

_MAX_UNREAD_CALLS = 100_000
_OPTIONS = (
    # By default gRPC starts cancelling calls once a burst of 1,000 waits for the loop.
    ("grpc.server.max_pending_requests", _MAX_UNREAD_CALLS),
    ("grpc.server.max_pending_requests_hard_limit", _MAX_UNREAD_CALLS),
)


class GrpcServer:
    """A running gRPC listener."""

    def __init__(self, server: grpc.aio.Server, port: int, outbox: Outbox, streams: Streams) -> None:
        self._server = server
        self.port = port
        self._outbox = outbox
        self._streams = streams

    @property
    def busy(self) -> bool:
        """Whether any reply has yet to leave, or a sequence on a stream has yet to end."""
        return self._outbox.busy or self._streams.have_live_sequences

    def sweep(self, step_s: float) -> None:
        """Let `step_s` pass for unread replies and idle streams, and end those whose time is up."""
        self._outbox.sweep(step_s, self.port)
        self._streams.sweep(step_s)

    async def stop(self, grace_s: float) -> None:
        """Refuse new calls, and cancel those still open after `grace_s`."""
        await self._server.stop(grace_s)


async def start_grpc(dataplane: DataPlane, address: str, port: int) -> GrpcServer:
    """Start serving gRPC. Port 0 picks a free one."""
    settings = dataplane.settings
    # gRPC would log a failure, and not tell us why.
    with bind("grpc", address, port, reuse_port=settings.reuse_grpc_port) as trial:
        host = trial.getsockname()[0]
    options = (
        *_OPTIONS,
        *settings.grpc_options,
        # On by default, so a second server would silently take half of the connections.
        ("grpc.so_reuseport", int(settings.reuse_grpc_port)),
        # Well above our own limit, because gRPC's refusal cannot name the flag that raises it.
        ("grpc.max_receive_message_length", min(settings.max_undecoded_bytes, LARGEST_MESSAGE_BYTES)),
    )
    logging.getLogger("grpc._cython.cygrpc").addFilter(_is_worth_logging)
    calls = InferCalls(dataplane, Outbox(dataplane))
    streams = Streams(calls)
    server = grpc.aio.server(handlers=handlers(calls, streams), options=options)
    try:
        port = server.add_insecure_port(host_and_port(host, port))
    except RuntimeError:
        raise InputError(f"Port {port} on {address} was taken as we started. Change --grpc-port.") from None
    await server.start()
    return GrpcServer(server, port, calls.outbox, streams)


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """gRPC logs a traceback if a reply fails to leave just before it learns that the connection has closed."""
    return not record.exc_info or type(record.exc_info[1]).__name__ != "ExecuteBatchError"
