"""Closing a gRPC client's connection.

gRPC gives a Python server no way to cancel a call, and an error status would queue behind the unread
reply. So we find the connection among this process's own descriptors, and shut it down.
"""

import contextlib
import ipaddress
import os
import socket
from collections.abc import Collection
from urllib.parse import unquote

_Endpoint = tuple[ipaddress.IPv4Address | ipaddress.IPv6Address, int]


def disconnect(peers: Collection[str], port: int) -> None:
    """Shut down the connections to our `port` from `peers`, as `context.peer()` spells them.

    It does nothing on Windows, which has no list of descriptors.
    """
    wanted = set()
    for peer in peers:  # ipv4:127.0.0.1:5000, or ipv6:%5B::1%5D:5000
        host, _, peer_port = unquote(peer).partition(":")[2].rpartition(":")
        with contextlib.suppress(ValueError):  # "unknown": it has gone already
            wanted.add(_endpoint(host.strip("[]"), int(peer_port)))
    for descriptor in _open_descriptors():
        # A copy, which stays this socket whatever gRPC does with its own meanwhile.
        with contextlib.suppress(OSError), _copy_of_socket(descriptor) as connection:
            if connection.family not in (socket.AF_INET, socket.AF_INET6):
                continue
            if connection.getsockname()[1] == port and _endpoint(*connection.getpeername()[:2]) in wanted:
                connection.shutdown(socket.SHUT_RDWR)


def _open_descriptors() -> list[int]:
    try:
        return [int(name) for name in os.listdir("/dev/fd")]
    except OSError:
        return []


def _copy_of_socket(descriptor: int) -> socket.socket:
    copy = os.dup(descriptor)
    try:
        return socket.socket(fileno=copy)
    except OSError:
        os.close(copy)
        raise


def _endpoint(host: str, port: int) -> _Endpoint:
    """An address and port in a form that can be compared.

    gRPC listens on IPv6 sockets, and reports their IPv4 clients in IPv4's form.
    """
    address = ipaddress.ip_address(host.partition("%")[0])
    if isinstance(address, ipaddress.IPv6Address) and address.ipv4_mapped:
        return address.ipv4_mapped, port
    return address, port
