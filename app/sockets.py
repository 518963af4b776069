"""Listening sockets, with errors that say which flag to change."""

import errno
import os
import socket

from npu_sim.errors import InputError

BACKLOG = 4096


def host_and_port(host: str, port: int) -> str:
    """`host:port`, with an IPv6 host in brackets."""
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def bind(kind: str, address: str, port: int, *, reuse_port: bool = False) -> socket.socket:
    """A listening socket. `kind` is the service as its flags name it: http, grpc or metrics."""
    if reuse_port and not hasattr(socket, "SO_REUSEPORT"):
        raise InputError(f"This system cannot share a port. Leave out --reuse-{kind}-port.")
    try:
        family, _, _, _, target = socket.getaddrinfo(address, port, type=socket.SOCK_STREAM)[0]
        listener = socket.create_server(target[:2], family=family, backlog=BACKLOG, reuse_port=reuse_port)
        # Connections inherit it. Without it a reply's body can wait 40 ms behind its headers.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return listener
    except (socket.gaierror, UnicodeError):
        raise InputError(
            f"--{kind}-address '{address}' is not an address of this machine. Try 127.0.0.1."
        ) from None
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise InputError(
                f"Port {port} on {address} is already in use. Stop what is using it, or choose "
                f"another with --{kind}-port (0 picks a free one)."
            ) from None
        raise InputError(
            f"Cannot listen on {address} port {port}: {os.strerror(error.errno or 0)}. "
            f"Change --{kind}-address or --{kind}-port."
        ) from None
