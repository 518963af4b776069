"""The recorded scenarios that are about the wire, with tritonclient. Their names are those of scenarios.md."""

import itertools
import json
import queue
import signal
import time

import grpc
import numpy as np
import psutil
import pytest
import tritonclient.grpc as triton
from tritonclient.grpc import service_pb2
from tritonclient.utils import InferenceServerException

from npu_sim.parts import parse_steps
from prema_server.limits import MAX_REPORTED_STEPS
from tests.app.serving import eventually, serving
from tests.app.wire import channel

TEXT = [triton.InferInput("text_input", [1], "BYTES").set_data_from_numpy(np.array([b"hi"], object))]
FLAG = {"enable_empty_final_response": True}
NO_SEQUENCE = {"sequence_id": 0, "sequence_start": False, "sequence_end": False}


def numbers(batch=1, size=4):
    return [triton.InferInput("IN", [batch, size], "FP32").set_data_from_numpy(np.ones((batch, size), "f4"))]


def parameters(response):
    return {
        key: getattr(value, value.WhichOneof("parameter_choice"))
        for key, value in response.parameters.items()
    }


def marks(responses):
    """Each response as a letter: F or T for data and its final flag, and t for the empty final one."""
    final = [parameters(response)["triton_final_response"] for response in responses]
    return "".join(
        "FT"[is_final] if response.outputs else "ft"[is_final]
        for response, is_final in zip(responses, final, strict=True)
    )


def time_ns(response, since_arrival="latency_ns"):
    return parameters(response)["arrival_ns"] + parameters(response)[since_arrival]


@pytest.fixture(scope="module")
def client(as_triton):
    with triton.InferenceServerClient(as_triton.server.grpc_address) as connected:
        yield connected


def refusal(client, model, inputs, **options):
    with pytest.raises(InferenceServerException) as caught:
        client.infer(model, inputs, **options)
    return caught.value.status().removeprefix("StatusCode."), caught.value.message()


def test_e4_a_steps_full_queue_is_unavailable(client):
    ended = queue.Queue()
    calls = [
        client.async_infer("via_narrow", numbers(), lambda result, error: ended.put(error)) for _ in "abcd"
    ]
    for error in (ended.get(timeout=20), ended.get(timeout=20)):
        assert error.status() == "StatusCode.UNAVAILABLE"
        assert error.message() == "in ensemble 'via_narrow', Exceeds maximum queue size"
    for call in calls:
        call.cancel()
    assert {ended.get(timeout=20).status() for _ in "ab"} == {"StatusCode.CANCELLED"}


def test_e14_an_ensemble(client):
    assert client.get_model_metadata("chain").platform == "ensemble"
    steps = client.get_model_config("chain").config.ensemble_scheduling.step
    assert [step.model_name for step in steps] == ["first", "second"]
    result = client.infer("chain", numbers())
    assert result.as_numpy("OUT").shape == (1, 2)
    given = result.get_response().parameters
    assert [given[key].WhichOneof("parameter_choice") for key in NO_SEQUENCE] == [
        "int64_param",
        *["bool_param"] * 2,
    ]
    assert NO_SEQUENCE.items() <= parameters(result.get_response()).items()
    assert not {"steps", "instance", "held_ns", "responses"} & set(given)


def test_an_ensemble_returns_the_largest_sequence_id(as_triton):
    message = service_pb2.ModelInferRequest(
        model_name="chain",
        inputs=[{"name": "IN", "datatype": "FP32", "shape": [1, 4]}],
        raw_input_contents=[bytes(16)],
        parameters={"sequence_id": service_pb2.InferParameter(uint64_param=2**64 - 1)},
    )
    with channel(as_triton) as rpc:
        wire = rpc.unary_unary("/inference.GRPCInferenceService/ModelInfer")(message.SerializeToString())
    assert parameters(service_pb2.ModelInferResponse.FromString(wire))["sequence_id"] == 2**64 - 1


def test_steps_are_reported_when_asked_for(client):
    reply = parameters(client.infer("nested", numbers(), parameters={"report_steps": True}).get_response())
    steps = parse_steps(reply["steps"])
    assert steps[-1].arrival_ns + steps[-1].result.elapsed_ns == pytest.approx(reply["latency_ns"], abs=2)
    assert any("/" in step.name for step in steps)
    assert "steps_omitted" not in reply


def test_reported_steps_are_bounded(client):
    asked = {"report_steps": True, "collect_responses": True, "output_length": MAX_REPORTED_STEPS + 10}
    reply = parameters(client.infer("via_talker", TEXT, parameters=asked).get_response())
    assert (len(json.loads(reply["steps"])), reply["steps_omitted"]) == (MAX_REPORTED_STEPS, 11)


def test_s3_sequences_on_one_stream(stream):
    sent = [f"{name}{place}" for name in "ABC" for place in range(3)]
    for each in sent:
        ends = {"sequence_start": each[1] == "0", "sequence_end": each[1] == "2"}
        stream.send("seq_direct", numbers(), each, sequence_id=each[0], **ends)
    replies = stream.rest()
    assert [reply.id for reply in replies] == sent
    assert sorted(replies, key=lambda reply: parameters(reply)["arrival_ns"]) == replies
    for before, after in itertools.pairwise(replies):
        if before.id[0] == after.id[0]:
            assert time_ns(after, "queue_ns") >= time_ns(before) - 2
    assert {parameters(reply)["instance"] for reply in replies} == {0}


def test_s9_sequence_mistakes(client):
    for inputs, options, words in [
        (numbers(), {}, "must specify a non-zero or non-empty correlation ID"),
        (numbers(), {"sequence_id": 90}, "must specify the START flag"),
        (numbers(2), {"sequence_id": 90, "sequence_start": True}, "must specify batch-size 1"),
    ]:
        status, message = refusal(client, "seq_direct", inputs, **options)
        assert status == "INVALID_ARGUMENT"
        assert words in message
    assert refusal(client, "quick", numbers(), sequence_id="x" * 129)[0] == "UNIMPLEMENTED"
    for model in ("seq_direct", "quick"):
        result = client.infer(model, numbers(), sequence_id="x" * 128, sequence_start=True, sequence_end=True)
        assert not NO_SEQUENCE.keys() & parameters(result.get_response()).keys()


def test_s10_a_stopping_server_lets_a_sequence_finish(pipeline_options, open_stream):
    with serving(*pipeline_options, "--policy=triton", "--exit-timeout-secs=600") as http:
        stream = open_stream(http)
        stream.send("patient_sequence", numbers(), "1s", sequence_id=1, sequence_start=True)
        assert stream.next().id == "1s"
        process = psutil.Process(http.server.process.pid)
        process.send_signal(signal.SIGTERM)
        eventually(lambda: http.get("/v2/health/ready").status_code == 400)
        stream.send("patient_sequence", numbers(), "2s", sequence_id=2, sequence_start=True)
        assert "Server is stopping, scheduler for model has stopped accepting" in stream.next().message()
        for _ in range(3):
            stream.send("patient_sequence", numbers(), "1m", sequence_id=1)
            assert stream.next().id == "1m"
        stream.send("patient_sequence", numbers(), "1e", sequence_id=1, sequence_end=True)
        assert [reply.id for reply in stream.rest()] == ["1e"]
        assert http.server.process.wait(20) == 0


@pytest.mark.parametrize("model", ["talker", "via_talker"])
def test_d1_a_unary_call_must_collect_the_responses(client, model):
    status, message = refusal(client, model, TEXT)
    assert status == "UNIMPLEMENTED"
    assert message.startswith("ModelInfer RPC doesn't support models with decoupled transaction policy")
    reply = parameters(client.infer(model, TEXT, parameters={"collect_responses": True}).get_response())
    assert reply["responses"] == 3
    assert reply["first_response_ns"] == pytest.approx(reply["latency_ns"] / 3, rel=0.001)


@pytest.mark.parametrize(
    ("model", "without_flag", "with_flag"),
    [("talker", "FFF", "FFFt"), ("talker_mute", "", "t"), ("via_talker", "FFT", "FFT"), ("text", "T", "T")],
)
def test_d2_to_d6_d12_d13_final_marks(as_triton, open_stream, model, without_flag, with_flag):
    for options, expected in (({}, without_flag), (FLAG, with_flag)):
        stream = open_stream(as_triton)
        stream.send(model, TEXT, "a", **options)
        responses = stream.rest()
        assert marks(responses) == expected
        for response in responses:
            assert (response.id, response.model_name) == ("a", model)
            assert response.model_version == ("1" if response.outputs else "")
            assert (NO_SEQUENCE.items() <= parameters(response).items()) == (model == "via_talker")
        assert all("latency_ns" in parameters(last) for last in responses[-1:])


def test_d4_a_request_counts_once(client, stream):
    def counts():
        [statistics] = client.get_inference_statistics("talker").model_stats
        return np.array([statistics.inference_stats.success.count, statistics.execution_count])

    before = counts()
    stream.send("talker", TEXT)
    stream.send("talker", TEXT, **FLAG)
    assert len(stream.rest()) == 7
    assert list(counts() - before) == [2, 2]


def test_d7_to_d9_each_requests_responses_keep_their_order(stream):
    for name, model in (("a", "talker"), ("b", "talker"), ("c", "talker_once")):
        stream.send(model, TEXT, name, **FLAG)
    responses = stream.rest()
    a, b, c = ([response for response in responses if response.id == name] for name in "abc")
    assert (marks(a), marks(b), marks(c)) == ("FFFt", "FFFt", "Ft")
    assert time_ns(b[-1], "first_response_ns") > time_ns(a[-1])
    assert parameters(c[-1])["queue_ns"] == 0


@pytest.mark.parametrize(
    ("slow", "model", "inputs"), [("endless", "talker_once", TEXT), ("endless_talker", "quick", numbers())]
)
def test_d10_d11_decoupled_and_plain_do_not_wait_for_each_other(stream, slow, model, inputs):
    stream.send(slow, numbers(), "a")
    stream.send(model, inputs, "b")
    assert stream.next().id == "b"


def test_responses_leave_as_they_fall_due_and_a_hang_up_cancels(as_triton, stream):
    def cancelled():
        return as_triton.metric("nv_inference_request_failure", model="endless_talker", reason="CANCELED")

    before, sent_s = cancelled(), time.perf_counter()
    stream.send("endless_talker", numbers(), parameters={"output_length": 100_000})
    for count in range(1, 6):
        assert marks([stream.next()]) == "F"
        assert time.perf_counter() - sent_s >= count * 0.01  # never early: 100 ms each, at speed 10
    stream.client.stop_stream(cancel_requests=True)
    eventually(lambda: cancelled() > before)


def send_mistakes(stream):
    stream.send("nobody", TEXT, "a")
    stream.send("talker", numbers(), "b")
    assert "Request for unknown model: 'nobody' is not found" in stream.next().message()
    assert "unexpected inference input 'IN' for model 'talker'" in stream.next().message()
    stream.send("fails_later", numbers(), "c", parameters={"output_length": 200})
    received = [stream.next()]
    while not isinstance(received[-1], Exception):
        received.append(stream.next())
    assert set(marks(received[:-1])) <= {"F"}
    assert received[-1].message() == "in ensemble 'fails_later', Exceeds maximum queue size"
    return received[-1]


def test_d14_errors_end_only_their_requests(stream):
    assert send_mistakes(stream).status() is None
    stream.send("talker_once", TEXT, "d")
    assert [response.id for response in stream.rest()] == ["d"]


def test_d15_with_the_header_a_models_error_ends_the_stream(as_triton, open_stream):
    stream = open_stream(as_triton, {"triton_grpc_error": "true"})
    assert send_mistakes(stream).status() == "StatusCode.UNAVAILABLE"


@pytest.mark.parametrize("model", ["three_unordered", "three_ordered"])
def test_i10_replies_keep_the_order_of_the_requests(stream, model):
    for name, batch in (("a", 4), ("b", 2), ("c", 1)):
        stream.send(model, numbers(batch), name)
    assert [reply.id for reply in stream.rest()] == ["a", "b", "c"]


def test_i11_i13_refusals_wait_their_turn_and_executions_do_not(stream):
    for name, model, batch in (("a", "right", 1), ("b", "nobody", 1), ("c", "quick", 9), ("d", "quick", 1)):
        stream.send(model, numbers(batch), name)
    a, b, c, d = stream.rest()
    assert (a.id, d.id, parameters(d)["queue_ns"]) == ("a", "d", 0)
    assert "'nobody' is not found" in b.message()
    assert "batch-size must be <= 8" in c.message()


def test_i11_a_reply_that_has_ended_waits_for_an_earlier_one(as_triton, stream):
    before = as_triton.metric("nv_inference_request_success", model="quick")
    stream.send("endless", numbers(), "a")
    stream.send("quick", numbers(), "b")
    eventually(lambda: as_triton.metric("nv_inference_request_success", model="quick") == before + 1)
    stream.send("talker_once", TEXT, "c")
    assert stream.next().id == "c"


def test_i12_priority_does_not_change_the_order_of_replies(stream):
    for name, priority in zip("abcd", (3, 3, 3, 1), strict=True):
        stream.send("levels", numbers(), name, priority=priority)
    assert [(reply.id, parameters(reply)["priority"]) for reply in stream.rest()] == [
        ("a", 3),
        ("b", 3),
        ("c", 3),
        ("d", 1),
    ]


def test_under_an_npu_policy_only_preserve_ordering_holds_replies(pipeline_options, open_stream):
    with serving(*pipeline_options, "--policy=fcfs", "--npus=4", "--speed=10") as http:
        stream = open_stream(http)
        stream.send("endless", numbers(), "never")
        sent = [str(number) for number in range(12)]
        for name, batch in zip(sent, itertools.cycle((4, 2, 1))):
            stream.send("three_ordered", numbers(batch), name)
        replies = [stream.next() for _ in sent]
        stream.client.stop_stream(cancel_requests=True)
    assert [reply.id for reply in replies] == sent
    assert all(parameters(reply).get("held_ns", 1) > 0 for reply in replies)
    assert not any("instance" in parameters(reply) for reply in replies)


def test_a_million_unread_responses_take_no_memory(pipeline_options):
    """Made as they fell due, they would be 40 GB."""
    message = service_pb2.ModelInferRequest(
        model_name="torrent",
        inputs=[{"name": "IN", "datatype": "FP32", "shape": [1, 10_000]}],
        raw_input_contents=[bytes(40_000)],
        parameters={"output_length": service_pb2.InferParameter(int64_param=100_000)},
    )
    options = ("--policy=triton", "--speed=max", "--transfer-timeout-secs=3600")
    with serving(*pipeline_options, *options) as http, channel(http, ("grpc.http2.bdp_probe", 0)) as deaf:
        process = psutil.Process(http.server.process.pid)
        before_bytes = process.memory_info().rss
        method = deaf.unary_stream("/inference.GRPCInferenceService/ModelStreamInfer")
        calls = [method(message.SerializeToString()) for _ in range(10)]
        eventually(lambda: http.metric("nv_inference_request_success", model="torrent") == 10)
        assert http.infer("quick").is_success
        assert process.memory_info().rss - before_bytes < 64 * 2**20
        first = service_pb2.ModelStreamInferResponse.FromString(next(calls[0])).infer_response
        assert len(first.raw_output_contents[0]) == 40_000
        for call in calls:
            call.cancel()
            assert call.code() == grpc.StatusCode.CANCELLED
