"""Large requests and replies are right, hold nobody up, and are bounded when left unread."""

import json
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
import numpy as np
import psutil
import pytest
from tritonclient.grpc import service_pb2, service_pb2_grpc

from prema_server.dataplane.outputs import Output
from prema_server.dataplane.tensors import DATATYPES
from tests.app.serving import eventually, serving, write_model
from tests.app.wire import channel

COUNT = 100_000
SHAPE_ONLY = {"shape_only": {"bool_param": True}}
Stub = service_pb2_grpc.GRPCInferenceServiceStub


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    root = tmp_path_factory.mktemp("large")
    write_model(root, "m")
    write_model(root, "endless", latency_ms=600_000)
    for datatype in ("FP32", "INT8", "BYTES"):
        write_model(root, datatype, datatype=datatype, dims=(-1,))
    flags = ("--transfer-timeout-secs=2", "--idle-timeout-secs=1", "--grpc-max-streams=3", "--policy=sjf")
    with serving(root, *flags) as http:
        http.headers["connection"] = "close"  # or it could send just as an idle connection is closed
        yield http


@pytest.fixture
def rpc(large):
    with channel(large) as opened:
        yield opened


def message(datatype, count, raw=(), outputs=(), **tensor):
    inputs = [{"name": "IN", "datatype": datatype, "shape": [1, count], **tensor}]
    return service_pb2.ModelInferRequest(
        model_name=datatype, id="large", inputs=inputs, raw_input_contents=raw, outputs=outputs
    )


def post(http, datatype, count, outputs=(), **tensor):
    inputs = [{"name": "IN", "datatype": datatype, "shape": [1, count], **tensor}]
    return http.post(f"/v2/models/{datatype}/infer", json={"inputs": inputs, "outputs": outputs})


def post_strings(http, count, packed):
    tensor = {
        "name": "IN",
        "datatype": "BYTES",
        "shape": [1, count],
        "parameters": {"binary_data_size": len(packed)},
    }
    header = json.dumps({"inputs": [tensor]}).encode()
    length = {"inference-header-content-length": str(len(header))}
    return http.post("/v2/models/BYTES/infer", content=header + packed, headers=length)


def test_88_mb_each_way_over_grpc_and_out_over_http(large, rpc):
    count = 22_000_000
    [values] = Stub(rpc).ModelInfer(message("FP32", count, [bytes(4 * count)])).raw_output_contents
    assert values == Output("OUT", "FP32", (1, count), binary=True).contents()
    large.headers["accept-encoding"] = "identity"
    binary = [{"name": "OUT", "parameters": {"binary_data": True}}]
    answer = post(large, "FP32", count, binary, parameters={"shape_only": True})
    assert answer.content[int(answer.headers["inference-header-content-length"]) :] == values


@pytest.mark.parametrize("datatype", DATATYPES)
@pytest.mark.parametrize("count", [0, 7, 64 * 1009, 64 * 1009 + 1])
def test_an_output_in_pieces_is_the_same_output(datatype, count):
    for binary in (True, False) if DATATYPES[datatype].json_types else (True,):
        output = Output("OUT", datatype, (1, count), binary)
        assert b"".join(output.pieces()) == output.contents()
        assert len(output.contents()) <= output.size_bytes + len("[]")


def test_large_json_is_checked_and_answered(large):
    [output] = post(large, "INT8", COUNT, data=[[1] * COUNT]).json()["outputs"]
    assert output["data"] == json.loads(Output("OUT", "INT8", (1, COUNT), binary=False).contents())
    for data, words in (
        ([1] * (COUNT - 1) + [128], "out of range"),
        ([1] * (COUNT - 1) + [None], f"value {COUNT - 1} "),
        ([1] * (COUNT + 1), f"needs {COUNT} values"),
    ):
        assert words in post(large, "INT8", COUNT, data=data).json()["error"]
    assert "unexpected inference input" in post(large, "INT8", COUNT, data=[None] * COUNT, name="X").text


def test_many_strings_are_counted(large, rpc):
    packed = b"\1\0\0\0a" * COUNT
    assert post_strings(large, COUNT, packed).status_code == 200
    assert "string elements" in post_strings(large, COUNT + 1, packed).json()["error"]
    assert Stub(rpc).ModelInfer(message("BYTES", COUNT, [packed])).outputs[0].shape == [1, COUNT]
    assert "string elements" in Stub(rpc).ModelInfer.future(message("BYTES", COUNT + 1, [packed])).details()


def test_a_stream_keeps_its_order_and_ids_around_large_typed_contents(rpc):
    sent = [
        message("INT8", 2 * COUNT, contents={"int_contents": [1] * 2 * COUNT}),
        message("INT8", 1, [b"1"]),
        message("INT8", 2 * COUNT, contents={"int_contents": [128] * 2 * COUNT}),
    ]
    answers = list(Stub(rpc).ModelStreamInfer(iter(sent)))
    assert [answer.infer_response.id for answer in answers] == ["large"] * 3
    served = [answer.infer_response for answer in answers if not answer.error_message]
    served.sort(key=lambda each: each.parameters["arrival_ns"].int64_param)
    assert [len(each.raw_output_contents[0]) for each in served] == [2 * COUNT, 1]
    assert any("out of range" in answer.error_message for answer in answers)


def test_a_large_classification(large):
    classes = [{"name": "OUT", "parameters": {"classification": 3}}]
    [output] = post(large, "INT8", 2**18, classes, parameters={"shape_only": True}).json()["outputs"]
    values = np.frombuffer(Output("OUT", "INT8", (2**18,), binary=True).contents(), np.int8)
    assert [entry.split(":")[:2] for entry in output["data"]] == [
        [str(values.max()), str(index)] for index in np.flatnonzero(values == values.max())[:3]
    ]


@pytest.mark.skipif(not hasattr(signal, "SIGSTOP"), reason="needs to pause a process")
def test_small_requests_pass_large_ones_that_are_being_parsed(large, rpc):
    count = 2**20 + 1  # over 4 MiB in each form, which is never parsed in place
    assert post(large, "INT8", count, data=[100] * count).status_code == 200
    workers = psutil.Process(large.server.process.pid).children()
    with ThreadPoolExecutor() as pool:
        for worker in workers:
            worker.suspend()
        try:
            slow = [
                pool.submit(post, large, "INT8", count, data=[100] * count),
                pool.submit(post_strings, large, count, bytes(4 * count)),
                Stub(rpc).ModelInfer.future(message("FP32", count, contents={"fp32_contents": [1] * count})),
            ]
            for _ in range(20):
                assert large.infer().status_code == 200
            assert not any(each.done() for each in slow)
        finally:
            for worker in workers:
                worker.kill()
        # The one that the worker had is refused, and a new worker takes the others.
        outcomes = [slow[0].result().status_code == 200, slow[1].result().status_code == 200]
        assert sorted([*outcomes, slow[2].code() == grpc.StatusCode.OK]) == [False, True, True]


def test_unread_replies_wait_for_room_and_are_then_dropped(large):
    def connections():
        port = int(large.server.grpc_address.rpartition(":")[2])
        found = process.net_connections()
        return [each for each in found if each.raddr and each.laddr.port == port]

    process = psutil.Process(large.server.process.pid)
    eventually(lambda: not connections())
    wire = message("FP32", 15_000_000, parameters=SHAPE_ONLY).SerializeToString()
    before_bytes = most_bytes = process.memory_info().rss
    succeeded = large.metric("nv_inference_request_success")
    with (
        channel(large, ("grpc.http2.bdp_probe", 0)) as unary,
        channel(large, ("grpc.http2.bdp_probe", 0)) as stream,
    ):
        # A call that expects a stream reads nothing until it is asked to.
        calls = [stream.unary_stream("/inference.GRPCInferenceService/ModelStreamInfer")(wire)]
        eventually(lambda: large.metric("nv_inference_request_success") == succeeded + 1)
        calls += [unary.unary_stream("/inference.GRPCInferenceService/ModelInfer")(wire) for _ in range(7)]
        eventually(lambda: large.metric("nv_inference_request_success") == succeeded + 8)
        with channel(large) as other:
            assert Stub(other).ModelInfer(message("INT8", 1, [b"1"])).id == "large"

        def all_closed():
            nonlocal most_bytes
            most_bytes = max(most_bytes, process.memory_info().rss)
            return not connections()

        eventually(all_closed)
    assert most_bytes - before_bytes < 400 * 2**20  # all eight would be over 900 MiB
    assert "raise --transfer-timeout-secs" in large.server.log
    with channel(large) as other:
        assert Stub(other).ModelInfer(message("FP32", 2**25, parameters=SHAPE_ONLY), timeout=20).id == "large"


def test_streams_are_bounded_in_number_and_only_idle_ones_end(large, rpc):
    release = threading.Event()

    def open_stream(model):
        def requests():
            request = message("FP32", 4, [bytes(16)])
            request.model_name = model
            yield request
            release.wait()

        return Stub(rpc).ModelStreamInfer(requests(), timeout=20)

    try:
        busy = [open_stream("endless"), open_stream("endless")]
        large.await_tasks(2)
        idle = open_stream("m")
        assert not next(idle).error_message
        assert "--grpc-max-streams" in open_stream("m").details()
        assert "--idle-timeout-secs" in idle.details()
        assert not any(stream.done() for stream in busy)
        assert not next(open_stream("m")).error_message
    finally:
        release.set()
