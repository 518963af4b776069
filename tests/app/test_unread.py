"""A client that reads is answered whatever others leave unread. No time-out here ends within a test."""

import asyncio
import contextlib
from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from prema_server.grpc import outbox as outbox_module
from prema_server.grpc.outbox import Outbox
from prema_server.http.connections import Transfers
from tests.app.serving import eventually, serving, write_model
from tests.app.test_large import SHAPE_ONLY, Stub, message, post
from tests.app.wire import channel, start

MIB = 2**20
SUCCESSES = "nv_inference_request_success"


@pytest.fixture(scope="module")
def patient(tmp_path_factory):
    root = tmp_path_factory.mktemp("unread")
    write_model(root, "FP32", dims=(-1,), latency_ms=0.01)
    with serving(root, "--transfer-timeout-secs=3600", "--speed=max") as http:
        yield http


@pytest.mark.parametrize(
    ("connections", "calls", "unread_count", "count"),
    [(1, 500, 30_000, 4), (1, 8, 15_000_000, 40_000), (8, 1, 15_000_000, 40_000), (8, 1, 15_000_000, 10**6)],
)
def test_a_grpc_reader_passes_unread_replies(patient, connections, calls, unread_count, count):
    wire = message("FP32", unread_count, parameters=SHAPE_ONLY).SerializeToString()
    before = patient.metric(SUCCESSES)
    with contextlib.ExitStack() as stack:
        for _ in range(connections):
            deaf = stack.enter_context(channel(patient, ("grpc.http2.bdp_probe", 0)))
            method = deaf.unary_stream("/inference.GRPCInferenceService/ModelStreamInfer")
            for _ in range(calls):
                stack.callback(method(wire).cancel)
        eventually(lambda: patient.metric(SUCCESSES) == before + connections * calls)
        with channel(patient) as reader:
            answer = Stub(reader).ModelInfer(message("FP32", count, parameters=SHAPE_ONLY), timeout=20)
    assert len(answer.raw_output_contents[0]) == 4 * count


def test_an_http_reader_passes_unread_replies(patient):
    shape_only = {"shape_only": True}
    inputs = [{"name": "IN", "datatype": "FP32", "shape": [1, 15_000_000], "parameters": shape_only}]
    before = patient.metric(SUCCESSES)
    with contextlib.ExitStack() as stack:
        for _ in range(6):
            stack.enter_context(start(patient, "FP32", inputs, binary_data_output=True))
        eventually(lambda: patient.metric(SUCCESSES) == before + 6)
        for count in (40_000, 400_000):
            assert (
                len(post(patient, "FP32", count, parameters=shape_only).json()["outputs"][0]["data"]) == count
            )


def test_a_full_grpc_lane_closes_only_the_stalled_connection_that_holds_most(monkeypatch):
    async def scenario():
        settings = SimpleNamespace(transfer_timeout_s=3600)
        outbox = Outbox(SimpleNamespace(settings=settings, holding_back=contextlib.nullcontext))
        lane = outbox.small
        calls = {peer: Mock(peer=lambda peer=peer: peer) for peer in ("less", "most")}
        outbox.add(calls["less"], lane, bytes(15 * MIB))
        outbox.add(calls["most"], lane, bytes(17 * MIB))
        reader = asyncio.create_task(outbox.wait_for_room("reader", lane, 100))
        await asyncio.sleep(0)
        outbox.sweep(0.5, 0)  # they may still be reading
        assert not reader.done()
        outbox.sweep(10, 0)
        outbox.remove(calls["most"])
        await reader
        own = asyncio.create_task(outbox.wait_for_room("less", lane, 100))
        await asyncio.sleep(0)
        outbox.sweep(10, 0)  # to be over its own share harms nobody
        assert not own.done()
        outbox.remove(calls["less"])
        await own
        assert (lane.held_bytes, lane.held_by, lane.wanted) == (0, {}, {})

    closed = []
    monkeypatch.setattr(outbox_module, "disconnect", lambda peers, port: closed.append(peers))
    asyncio.run(scenario())
    assert closed == [{"most"}]


def test_full_http_buffers_close_only_the_stalled_connection_that_holds_most():
    transfers = Transfers(3600)
    less, most, reading = Mock(), Mock(), Mock()
    for connection, size_mib, patience_s in ((less, 50, 3590), (most, 60, 3590), (reading, 200, 3600)):
        connection.transport.get_write_buffer_size.return_value = size_mib * MIB
        transfers.leaving[connection] = patience_s, size_mib * MIB

    async def closed_for(size_bytes):
        async with transfers.room_for_large_reply(size_bytes):
            return [each for each in (less, most, reading) if each.transport.abort.called]

    assert asyncio.run(closed_for(160_000)) == []
    assert asyncio.run(closed_for(2 * MIB)) == [most]
