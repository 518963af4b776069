"""tritonserver's flags apply, or the log says what differs."""

import contextlib
import socket

import grpc
import pytest
from tritonclient.grpc import service_pb2, service_pb2_grpc

from prema.testing import ServerProcess, ServerStartError
from prema_server.restrictions import GROUPS
from tests.app.relay import Relay
from tests.app.serving import serving, write_model
from tests.app.wire import channel

PING, SETTINGS, GOAWAY, ACK = 6, 4, 7, 1
ROUTES = {
    "health": ["/v2/health/live", "/v2/health/ready", "/v2/models/m/ready", "/v2/models/m/versions/1/ready"],
    "metadata": ["/v2", "/v2/models/m", "/v2/models/m/versions/1", "/v2/models/config"],
    "inference": ["/v2/models/m/infer", "/v2/models/m/versions/1/infer"],
    "shared-memory": ["/v2/systemsharedmemory/status", "/v2/cudasharedmemory/region/r/register"],
    "model-config": ["/v2/models/m/config"],
    "model-repository": ["/v2/repository/index", "/v2/repository/models/m/load"],
    "statistics": ["/v2/models/stats", "/v2/models/m/stats"],
    "trace": ["/v2/trace/setting", "/v2/models/m/trace/setting"],
    "logging": ["/v2/logging"],
}
CALLS = {
    "health": "ModelReady",
    "metadata": "ModelMetadata",
    "inference": "ModelStreamInfer",
    "shared-memory": "CudaSharedMemoryStatus",
    "model-config": "ModelConfig",
    "model-repository": "RepositoryIndex",
    "statistics": "ModelStatistics",
    "trace": "TraceSetting",
    "logging": "LogSettings",
}


@pytest.fixture(scope="module")
def flagged(tmp_path_factory):
    root = tmp_path_factory.mktemp("flags")
    write_model(root, "m", dims=(-1,))
    flags = [f"--http-restricted-api={group}:Key-{group}=a=b" for group in GROUPS]
    flags += [f"--grpc-restricted-protocol={group}:{group}=secret" for group in GROUPS]
    flags += ["--id=stand-in", "--reuse-http-port=1", "--reuse-grpc-port", "true"]
    flags += ["--grpc-infer-response-compression-level=high", "--grpc-keepalive-permit-without-calls=1"]
    flags += ["--grpc-http2-min-recv-ping-interval-without-data=0", "--grpc-max-connection-age=0"]
    flags += ["--grpc-use-ssl=true", "--allow-sagemaker=false", "--model-config-name=h100"]
    flags += ["--metrics-config=summary_latencies=true", "--backend-config=default-max-batch-size=8"]
    flags += ["--strict-model-config=true", "--disable-auto-complete-config"]
    with serving(root, *flags, "--metrics-config=histogram_latencies=true") as client:
        yield client


def frame(kind, flags=0, payload=b""):
    return len(payload).to_bytes(3) + bytes([kind, flags]) + bytes(4) + payload


def grpc_port(server):
    return int(server.grpc_address.rpartition(":")[2])


def frames(server, pings=0):
    """(kind, flags, payload) from a bare HTTP/2 connection, which pings each time its last ping is answered."""
    with socket.create_connection(("127.0.0.1", grpc_port(server)), timeout=20) as connection:
        connection.sendall(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + frame(SETTINGS))
        stream = connection.makefile("rb")
        while header := stream.read(9):
            kind, flags, payload = header[3], header[4], stream.read(int.from_bytes(header[:3]))
            yield kind, flags, payload
            if kind in (SETTINGS, PING) and flags != ACK:
                connection.sendall(frame(kind, ACK, payload if kind == PING else b""))
            elif kind in (SETTINGS, PING) and pings:
                pings -= 1
                connection.sendall(frame(PING, 0, bytes(8)))


def survives_pings(server, count=10):
    for kind, flags, _ in frames(server, count):
        if kind == GOAWAY:
            break
        if (kind, flags) == (PING, ACK):
            count -= 1
            if not count:
                return True
    return False


def test_a_client_may_ping_as_often_as_the_flags_say(flagged, http):
    assert survives_pings(flagged.server)
    assert not survives_pings(http.server)


def test_the_server_pings_and_retires_connections_as_told():
    flags = ["--grpc-keepalive-time=100", "--grpc-keepalive-permit-without-calls=true"]
    flags += ["--grpc-http2-max-pings-without-data=0", "--grpc-max-connection-age=1000"]
    with ServerProcess(*flags, "--grpc-max-connection-age-grace=100") as server:
        pings = 0
        for kind, _, payload in frames(server):
            if kind == GOAWAY:
                assert payload[4:8] == bytes(4)  # its error code is NO_ERROR
                break
            pings += kind == PING
    assert kind == GOAWAY
    assert pings >= 2


@pytest.mark.parametrize("group", GROUPS)
def test_each_restricted_group_needs_its_own_header(flagged, group):
    for path in ROUTES[group]:
        for headers in ({}, {f"key-{group}": "a"}):
            refused = flagged.get(path, headers=headers)
            assert refused.status_code == 403
            assert f"restricted, expecting header 'Key-{group}'" in refused.json()["error"]
        assert flagged.get(path, headers={f"key-{group}": "a=b"}).status_code != 403
    with channel(flagged) as rpc:
        method = rpc.unary_stream(f"/inference.GRPCInferenceService/{CALLS[group]}")
        for value, is_refused in (("wrong", True), ("secret", False)):
            call = method(b"", timeout=20, metadata=[(f"triton-grpc-protocol-{group}", value)])
            with contextlib.suppress(grpc.RpcError):
                list(call)
            assert (call.code() == grpc.StatusCode.UNAVAILABLE) == is_refused


def test_a_mistaken_restriction_is_one_clear_message():
    with (
        pytest.raises(ServerStartError, match="no group 'helth'"),
        ServerProcess("--http-restricted-api=helth:a=b"),
    ):
        pass


def test_replies_are_compressed(flagged):
    tensor = {
        "name": "IN",
        "datatype": "FP32",
        "shape": [1, 2**18],
        "parameters": {"shape_only": {"bool_param": True}},
    }
    message = service_pb2.ModelInferRequest(model_name="m", inputs=[tensor])
    with (
        Relay(grpc_port(flagged.server)) as relay,
        grpc.insecure_channel(f"127.0.0.1:{relay.port}", [("grpc.enable_http_proxy", 0)]) as rpc,
    ):
        stub = service_pb2_grpc.GRPCInferenceServiceStub(rpc)
        answer = stub.ModelInfer(message, metadata=[("triton-grpc-protocol-inference", "secret")])
    assert len(answer.raw_output_contents[0]) == 2**20
    assert relay.returned_bytes < 2**17


def test_ports_are_shared_only_when_asked(flagged, http):
    for port in (flagged.base_url.port, grpc_port(flagged.server)):
        socket.create_server(("127.0.0.1", port), reuse_port=True).close()
    for port in (http.base_url.port, grpc_port(http.server)):
        with pytest.raises(OSError, match="in use"):
            socket.create_server(("127.0.0.1", port), reuse_port=True)


def test_the_id_is_the_servers_name(flagged):
    assert flagged.get("/v2", headers={"key-metadata": "a=b"}).json()["name"] == "stand-in"


def test_only_flags_that_are_ignored_get_a_warning(flagged):
    warnings = dict(line.split(": ", 1) for line in flagged.server.log.splitlines() if "Ignored --" in line)
    assert set(warnings) == {"Ignored --grpc-use-ssl", "Ignored --metrics-config histogram_latencies"}
    assert "a client that uses TLS cannot connect" in warnings["Ignored --grpc-use-ssl"]
