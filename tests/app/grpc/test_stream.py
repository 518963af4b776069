import asyncio
import queue

import grpc
import numpy as np
import pytest
import tritonclient.grpc as triton
import tritonclient.grpc.aio as triton_aio
from tritonclient.grpc import service_pb2, service_pb2_grpc

from prema_server.grpc.stream import MAX_STREAM_IN_FLIGHT

INPUTS = [triton.InferInput("IN", [1, 4], "FP32").set_data_from_numpy(np.ones((1, 4), np.float32))]


@pytest.fixture
def answers(client, until_unfinished):
    """The (result, error) pairs of an open stream. Closing it must cancel whatever it still has."""
    received = queue.Queue()
    client.start_stream(lambda result, error: received.put((result, error)))
    yield lambda: received.get(timeout=20)
    client.stop_stream(cancel_requests=True)
    until_unfinished(0)


def test_a_later_request_overtakes_an_earlier_one(client, answers):
    client.async_stream_infer("endless", INPUTS, request_id="first", priority=3)
    client.async_stream_infer("fp32", INPUTS, request_id="second", priority=1)
    assert answers()[0].get_response().id == "second"


def test_an_error_ends_only_its_request(client, answers):
    client.async_stream_infer("absent", INPUTS)
    assert "'absent' is not found" in answers()[1].message()
    client.async_stream_infer("fp32", INPUTS)
    assert answers()[0].as_numpy("OUT").shape == (1, 4)


@pytest.mark.parametrize("empty_final", [False, True])
def test_the_only_response_is_marked_final(client, answers, empty_final):
    for name in "ab":
        client.async_stream_infer("fp32", INPUTS, request_id=name, enable_empty_final_response=empty_final)
        reply = answers()[0].get_response()
        assert (reply.id, len(reply.outputs)) == (name, 1)
        assert reply.parameters["triton_final_response"].bool_param


def test_a_half_closed_stream_gets_every_answer_even_past_the_bound(grpc_server):
    sent = [str(number) for number in range(MAX_STREAM_IN_FLIGHT + 10)]

    async def requests():
        for name in sent:
            yield {"model_name": "fp32", "inputs": INPUTS, "request_id": name}

    async def answered():
        async with triton_aio.InferenceServerClient(grpc_server.grpc_address) as client:
            return [result.get_response() async for result, _ in client.stream_infer(requests())]

    replies = sorted(asyncio.run(answered()), key=lambda reply: reply.parameters["arrival_ns"].int64_param)
    assert [reply.id for reply in replies] == sent


def test_hanging_up_amid_replies_logs_nothing(grpc_server, until_unfinished):
    tensor = {"name": "IN", "datatype": "FP32", "shape": [1, 1]}
    request = service_pb2.ModelInferRequest(model_name="fp32", inputs=[tensor], raw_input_contents=[bytes(4)])
    log_before = grpc_server.log
    with grpc.insecure_channel(grpc_server.grpc_address) as channel:
        for _ in range(50):
            call = service_pb2_grpc.GRPCInferenceServiceStub(channel).ModelStreamInfer(iter([request] * 100))
            next(call)
            call.cancel()
    until_unfinished(0)
    assert grpc_server.log == log_before
