"""Each limit refuses clearly, and the server carries on. benchmarks/limits.py tries them at full size."""

import asyncio
import contextlib
import gzip
import json
import threading

import grpc
import psutil
import pytest

from prema_server.errors import UnavailableError
from prema_server.http.body import BodyReader
from prema_server.limits import MAX_ID_LENGTH, MAX_JSON_CONTAINERS, MAX_JSON_VALUES
from tests.app.serving import INPUTS, eventually, serving, write_model
from tests.app.wire import channel, connect, head, reply, start, start_grpc

BODY_BYTES = 20 * 2**20
INFER = "/v2/models/m/infer"


@pytest.fixture(scope="module")
def limited(tmp_path_factory):
    root = tmp_path_factory.mktemp("limits")
    write_model(root, "m")
    write_model(root, "wide", dims=(-1,))
    write_model(root, "endless", latency_ms=600_000)
    limits = ("--max-pending-requests=3", "--transfer-timeout-secs=1", f"--http-max-input-size={BODY_BYTES}")
    limits += (f"--grpc-max-input-size={BODY_BYTES}", f"--max-output-size={2**25}")
    with serving(root, *limits, "--model-control-mode=explicit", "--load-model=*") as http:
        yield http
        assert http.infer().status_code == 200


def test_pending_requests(limited):
    with channel(limited) as rpc, start(limited, "endless"), start(limited, "endless"):
        third = start_grpc(rpc, "endless")
        limited.await_tasks(3)
        refused, refused_rpc = limited.infer(), start_grpc(rpc, "m")
        assert (refused.status_code, refused_rpc.code()) == (503, grpc.StatusCode.UNAVAILABLE)
        assert "--max-pending-requests" in refused.json()["error"]
        assert limited.metric("nv_inference_request_failure", reason="REJECTED") == 2
        third.cancel()
    limited.await_tasks(0)


def test_requests_that_never_finish_arriving(limited):
    parts = (b"POST /v2", head(9)[:-2], head(9), head(9) + b"{", head(9, "/v2/repository/index"))
    idle, stalled, release = connect(limited), [connect(limited, part) for part in parts], threading.Event()
    with channel(limited) as rpc:
        call = rpc.stream_unary("/inference.GRPCInferenceService/ModelInfer").future(iter(release.wait, True))
        other = rpc.stream_unary("/inference.GRPCInferenceService/ModelConfig").future(
            iter(release.wait, True)
        )
        assert "--transfer-timeout-secs" in call.details()
        assert "--transfer-timeout-secs" in other.details()
        release.set()
    for connection in stalled:
        status, body = reply(connection)
        assert status == 408
        assert "--transfer-timeout-secs" in body["error"]
    idle.sendall(b"GET /v2 HTTP/1.1\r\n\r\n")
    assert reply(idle)[0] == 200


def test_a_trickle_does_not_keep_a_request_alive(limited):
    with connect(limited, head(10**6)) as connection:
        connection.settimeout(0.05)

        def answer():
            with contextlib.suppress(TimeoutError):
                return connection.recv(12)
            connection.sendall(b" ")
            return None

        assert eventually(answer) == b"HTTP/1.1 408"


def test_endless_headers_and_what_is_not_http(limited):
    with connect(limited, b"GET /v2 HTTP/1.1\r\nPadding: ") as connection:
        with contextlib.suppress(ConnectionError):
            connection.sendall(b"x" * 2**20)
        assert connection.recv(12) == b"HTTP/1.1 431"
    status, body = reply(connect(limited, b"\x16\x03\x01 hello"))
    assert (status, list(body)) == (400, ["error"])


def test_a_reply_that_nobody_reads_is_dropped(limited):
    inputs = [{"name": "IN", "datatype": "FP32", "shape": [1, 2**23], "parameters": {"shape_only": True}}]
    process = psutil.Process(limited.server.process.pid)
    with start(limited, "wide", inputs, binary_data_output=True) as connection:
        assert connection.recv(12) == b"HTTP/1.1 200"
        eventually(lambda: all(each.raddr != connection.getsockname() for each in process.net_connections()))


def test_the_size_of_a_body_or_message(limited):
    refusal = reply(connect(limited, head(BODY_BYTES + 1)))[1]["error"]
    assert f"{BODY_BYTES} bytes. Raise --http-max-input-size" in refusal
    for size_bytes, status in ((BODY_BYTES, 200), (BODY_BYTES + 1, 400)):
        body = gzip.compress(json.dumps({"inputs": INPUTS}).encode().ljust(size_bytes), 1)
        assert limited.post(INFER, content=body, headers={"content-encoding": "gzip"}).status_code == status
    with channel(limited) as rpc:
        refused = start_grpc(rpc, "m", bytes(BODY_BYTES))
        assert refused.code() == grpc.StatusCode.RESOURCE_EXHAUSTED
        assert "--grpc-max-input-size" in refused.details()


def test_the_size_of_the_outputs(limited):
    inputs = [{"name": "IN", "datatype": "FP32", "shape": [1, 2**23 + 1], "parameters": {"shape_only": True}}]
    status, body = reply(start(limited, "wide", inputs, binary_data_output=True))
    assert status == 400
    assert "--max-output-size" in body["error"]


@pytest.mark.parametrize("behind", ["one", "later", "large"])
def test_a_hang_up_behind_pipelined_requests_cancels(limited, behind):
    def counts():
        cancelled = limited.metric("nv_inference_request_failure", model="endless", reason="CANCELED")
        return cancelled, limited.metric("nv_inference_request_success")

    body = json.dumps({"inputs": INPUTS}).encode().ljust(2**22 if behind == "large" else 0)
    cancelled, succeeded = counts()
    with start(limited, "endless") as connection:
        if behind != "one":
            limited.await_tasks(1)
        connection.sendall(head(len(body)) + body)
        limited.await_tasks(1)
    limited.await_tasks(0)
    assert counts() == (cancelled + 1, succeeded)


@pytest.mark.parametrize(
    ("piece", "count"),
    [(b"0,", MAX_JSON_VALUES + 1), (b"[],", MAX_JSON_CONTAINERS), (b"{},", MAX_JSON_CONTAINERS)],
)
def test_json_that_would_swell(limited, piece, count):
    assert "binary format" in limited.post(INFER, content=b"[" + piece * count + b"0]").json()["error"]


def test_a_long_id(limited):
    for length, status in ((MAX_ID_LENGTH, 200), (MAX_ID_LENGTH + 1, 400)):
        assert limited.post(INFER, json={"id": "x" * length, "inputs": INPUTS}).status_code == status


def test_uploads_share_one_budget_and_give_it_back():
    async def scenario():
        reader = BodyReader(100)

        async def upload(size_bytes):
            messages = asyncio.Queue()
            messages.put_nowait({"type": "http.request", "body": bytes(size_bytes), "more_body": True})
            reading = asyncio.create_task(reader.read({}, messages.get, 100, ""))
            await asyncio.sleep(0)
            return messages, reading

        for _ in range(2):
            messages, reading = await upload(100)
            with pytest.raises(UnavailableError, match="100 bytes"):
                await (await upload(1))[1]
            messages.put_nowait({"type": "http.request"})
            assert (await reading).size_bytes == 100

    asyncio.run(scenario())


def test_a_name_or_label_file_cannot_leave_the_repository(limited, tmp_path):
    outside = write_model(tmp_path, "outside")
    for name in ("%2E%2E", f"..%2F{tmp_path.name}%2Foutside"):
        assert limited.post(f"/v2/repository/models/{name}/load").status_code in (400, 404)
    config = limited.get("/v2/models/m/config").json()
    config["output"][0]["label_filename"] = str(outside / "labels.txt")
    refused = limited.post(
        "/v2/repository/models/m/load", json={"parameters": {"config": json.dumps(config)}}
    )
    assert "outside the model repository" in refused.json()["error"]
