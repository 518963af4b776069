"""The server as a process: starting, stopping, and serving in real time."""

import asyncio
import contextlib
import json
import socket
import time

import httpx
import pytest

from npu_sim import InputError, SimConfig
from prema.testing import ServerProcess, ServerStartError
from prema_server.dataplane.service import DataPlane
from prema_server.listeners import Listeners
from prema_server.models.registry import Registry
from prema_server.pacing.clock import JumpingClock
from prema_server.settings import ServerSettings

INPUTS = [{"name": "INPUT", "datatype": "FP32", "shape": [1, 4], "data": [1, 2, 3, 4]}]


@pytest.fixture(scope="module")
def served_repository(tmp_path_factory):
    root = tmp_path_factory.mktemp("repository")
    for name, latency_ms in {"m": 4, "endless": 600_000}.items():
        (root / name).mkdir()
        (root / name / "npu.toml").write_text(f"latency_ms = {latency_ms}")
    return root


@pytest.fixture(scope="module")
def paced(served_repository):
    with (
        ServerProcess("--model-repository", served_repository) as server,
        httpx.Client(base_url=server.url, trust_env=False) as client,
    ):
        yield client
    assert "Traceback" not in server.log
    assert server.process.returncode == 0


def infer(client, **parameters):
    return client.post("/v2/models/m/infer", json={"inputs": INPUTS, "parameters": parameters})


def start_endless_request(client):
    body = json.dumps({"inputs": INPUTS})
    head = f"POST /v2/models/endless/infer HTTP/1.1\r\nHost: x\r\nContent-Length: {len(body)}"
    connection = socket.create_connection((client.base_url.host, client.base_url.port))
    connection.sendall(f"{head}\r\n\r\n{body}".encode())
    return connection


def tasks_once_there_are(client, count):
    deadline = time.monotonic() + 10
    while len(tasks := client.get("/v2/npu/tasks").json()["tasks"]) != count:
        assert time.monotonic() < deadline, tasks
    return tasks


def test_a_repository_replaces_the_built_in_models(paced):
    names = paced.get("/v2/npu/models").json()
    assert "m" in names
    assert "googlenet" not in names


def test_a_reply_is_never_early(paced):
    for _ in range(20):
        sent_ns = time.monotonic_ns()
        latency_ns = infer(paced).json()["parameters"]["latency_ns"]
        assert time.monotonic_ns() - sent_ns >= latency_ns == 4_000_000


def test_hanging_up_cancels_running_and_queued_requests(paced):
    with start_endless_request(paced):
        with start_endless_request(paced):
            tasks = tasks_once_there_are(paced, 2)
            assert [task["model"] for task in tasks] == ["endless", "endless"]
        tasks_once_there_are(paced, 1)
    tasks_once_there_are(paced, 0)
    assert infer(paced).status_code == 200


def test_a_time_out_and_a_stop_with_work_left(served_repository, monkeypatch):
    monkeypatch.setenv("PREMA_EXIT_TIMEOUT_SECS", "0")
    with (
        ServerProcess("--model-repository", served_repository, "--policy", "fcfs") as server,
        httpx.Client(base_url=server.url, trust_env=False) as client,
        start_endless_request(client) as connection,
    ):
        tasks_once_there_are(client, 1)
        reply = infer(client, timeout=1000)
        assert reply.status_code == 503
        assert "Request timeout expired" in reply.json()["error"]
        server.stop()
        assert connection.recv(4096).startswith(b"HTTP/1.1 503")
    assert server.process.returncode == 0
    assert "Traceback" not in server.log


@pytest.mark.parametrize("flag", ["--http-port", "--grpc-port", "--metrics-port"])
def test_a_port_in_use_is_one_clear_line(fast_server, flag):
    port = fast_server.address.rpartition(":")[2]
    with pytest.raises(ServerStartError) as failure, ServerProcess(flag, port):
        pass
    [line] = str(failure.value).splitlines()
    assert f"Port {port}" in line
    assert flag in line
    assert failure.value.exit_code == 2


def test_ports_that_were_not_named_give_way_once_http_has_moved(monkeypatch):
    async def ports(**settings):
        settings = ServerSettings(SimConfig(), **settings)
        with contextlib.closing(Listeners(settings)) as listeners:
            await listeners.start_grpc(DataPlane(settings, Registry({}), JumpingClock()))
            await listeners.grpc.stop(0)
            return listeners.grpc.port, listeners.metrics.getsockname()[1]

    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        for usual in ("GRPC_PORT", "METRICS_PORT"):
            monkeypatch.setattr(f"prema_server.listeners.{usual}", port)
        assert port not in asyncio.run(ports(allow_http=False, http_port=9000))
        with pytest.raises(InputError, match="--metrics-port"):
            asyncio.run(ports(allow_http=False))


@pytest.mark.parametrize("speed", ["0", "nan", "fast"])
def test_a_bad_speed(speed):
    with pytest.raises(ServerStartError, match="or 'max'"), ServerProcess("--speed", speed):
        pass


def test_a_broken_model_stops_the_server_unless_told_otherwise(tmp_path, monkeypatch):
    for name, text in {"good": "latency_ms = 1", "broken": "latency_ms = "}.items():
        (tmp_path / name).mkdir()
        (tmp_path / name / "npu.toml").write_text(text)
    (tmp_path / "app.py").write_text("raise SystemExit('the user has an app of their own')")
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ServerStartError, match="broken"), ServerProcess("--model-repository", "."):
        pass
    with ServerProcess(
        "--model-repository", ".", "--exit-on-error=false", "--strict-readiness=false"
    ) as server:
        assert httpx.get(f"{server.url}/v2/npu/models", trust_env=False).json() == ["good"]
        assert "'broken' is not served" in server.log
        assert httpx.get(f"{server.url}/v2/health/ready", trust_env=False).is_success
        # What the server sees if its parent is killed.
        server.process.stdin.close()
        assert server.process.wait(10) == 0


def test_time_is_fine_where_the_monotonic_clock_is_coarse(served_repository, tmp_path, monkeypatch):
    """On Windows it steps by 15.6 ms."""
    (tmp_path / "sitecustomize.py").write_text(
        "import time\nfine = time.monotonic_ns\ntime.monotonic_ns = lambda: fine() // 15_625_000 * 15_625_000\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with (
        ServerProcess("--model-repository", served_repository) as server,
        httpx.Client(base_url=server.url, trust_env=False) as client,
    ):
        arrivals_ns = [infer(client).json()["parameters"]["arrival_ns"] for _ in range(5)]
    assert any(arrival_ns % 15_625_000 > 1000 for arrival_ns in arrivals_ns)
