"""A request that offers another protocol is answered over HTTP/1.1, body and all."""

import json
import socket
import time
from http.client import parse_headers
from pathlib import Path

import pytest

from tests.app.serving import INPUTS
from tests.app.wire import connect, head, reply

BODY = json.dumps({"id": "upgraded", "inputs": INPUTS}).encode()
PLAIN = head(len(BODY)) + BODY


def offering(protocol="h2c", path="/v2/models/m/infer", body=BODY, chunked=False, more=""):
    framing = "Transfer-Encoding: chunked" if chunked else f"Content-Length: {len(body)}"
    start = (
        f"POST {path} HTTP/1.1\r\nHost: x\r\nConnection: Upgrade\r\nUpgrade: {protocol}\r\n{more}{framing}"
    )
    if chunked:
        body = b"3\r\n%s\r\n%x\r\n%s\r\n0\r\n\r\n" % (body[:3], len(body) - 3, body[3:])
    return start.encode() + b"\r\n\r\n" + body


def answered_ids(connection, count):
    ids = []
    with connection, connection.makefile("rb") as stream:
        while len(ids) < count:
            status, headers = stream.readline(), parse_headers(stream)
            if not status.startswith(b"HTTP/1.1 100"):
                assert status.startswith(b"HTTP/1.1 200")
                ids.append(json.loads(stream.read(int(headers["content-length"])))["id"])
    return ids


@pytest.fixture(autouse=True)
def nothing_is_logged(http):
    before = http.server.log
    yield
    assert http.server.log == before


@pytest.mark.parametrize("client", ["jdk", "curl"])
@pytest.mark.parametrize("split", ["as sent", "one read", "each byte"])
def test_the_bytes_of_real_clients(http, client, split):
    """scripts/clients/upgrading.py recorded them."""
    pieces = json.loads((Path(__file__).parent / "captured" / f"{client}.json").read_text())
    whole = "".join(pieces)
    assert whole.count("Upgrade: h2c") == 3
    connection = connect(http)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    for piece in {"as sent": pieces, "one read": [whole], "each byte": whole}[split]:
        connection.sendall(piece.encode("latin-1"))
        time.sleep(0.0001)
    assert answered_ids(connection, 3) == ["upgraded"] * 3


@pytest.mark.parametrize("protocol", ["h2c", "websocket", "TLS/1.3, other"])
@pytest.mark.parametrize("chunked", [False, True])
def test_any_protocol_among_pipelined_requests(http, protocol, chunked):
    offer = offering(protocol, body=BODY.ljust(100_000), chunked=chunked)
    assert answered_ids(connect(http, offer + PLAIN + offer + offer + PLAIN), 5) == ["upgraded"] * 5


def test_the_body_is_asked_for_when_the_client_waits(http):
    connection = connect(http, offering(more="Expect: 100-continue\r\n").removesuffix(BODY))
    assert connection.recv(100) == b"HTTP/1.1 100 Continue\r\n\r\n"
    connection.sendall(BODY)
    assert answered_ids(connection, 1) == ["upgraded"]


def test_an_offer_that_also_closes_the_connection(http):
    for offer in (offering(more="Connection: close\r\n"), offering().replace(b"HTTP/1.1", b"HTTP/1.0")):
        assert answered_ids(connect(http, offer + PLAIN), 1) == ["upgraded"]


def test_other_routes_get_their_bodies(controlled):
    try:
        offer = offering(path="/v2/npu/faults", body=b'{"delay_ms": 7}', chunked=True)
        assert reply(connect(controlled, offer))[1]["delay_ms"] == 7
    finally:
        controlled.post("/v2/npu/faults")
    offer = offering(path="/v2/repository/models/m/load", body=b'{"parameters": {"config": 1}}')
    assert "'config' must be a string" in reply(connect(controlled, offer))[1]["error"]


def test_a_tunnel_is_refused(http):
    assert reply(connect(http, b"CONNECT /v2 HTTP/1.1\r\nHost: x\r\n\r\n"))[0] == 400
