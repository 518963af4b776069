import asyncio

import grpc
import numpy as np
import pytest
import tritonclient.grpc as triton
import tritonclient.grpc.aio as triton_aio
import tritonclient.http as triton_http
from tritonclient.grpc import service_pb2, service_pb2_grpc
from tritonclient.utils import InferenceServerException, triton_to_np_dtype

from prema_server.dataplane.tensors import DATATYPES

Code = grpc.StatusCode
SHAPE_ONLY = {"shape_only": service_pb2.InferParameter(bool_param=True)}
SHARED = {"shared_memory_region": service_pb2.InferParameter(string_param="region")}


def inputs(datatype="FP32", library=triton):
    values = np.full((2, 4), b"text" if datatype == "BYTES" else 1, triton_to_np_dtype(datatype))
    return [library.InferInput("IN", [2, 4], datatype).set_data_from_numpy(values)]


def tensor(**fields):
    return {"name": "IN", "datatype": "FP32", "shape": [1, 2], **fields}


def message(**fields):
    defaults = {"model_name": "fp32", "inputs": [tensor()], "raw_input_contents": [bytes(8)]}
    return service_pb2.ModelInferRequest(**defaults | fields)


def typed(datatype, **contents):
    given = [tensor(datatype=datatype, contents=contents)]
    return message(model_name=datatype.lower(), inputs=given, raw_input_contents=[])


@pytest.fixture(scope="module")
def stub(grpc_server):
    with grpc.insecure_channel(grpc_server.grpc_address) as channel:
        yield service_pb2_grpc.GRPCInferenceServiceStub(channel)


@pytest.mark.parametrize("datatype", DATATYPES)
def test_every_datatype_gives_what_http_gives(client, grpc_server, datatype):
    result = client.infer(datatype.lower(), inputs(datatype), request_id="é-1")
    with triton_http.InferenceServerClient(grpc_server.address) as http:
        expected = http.infer(datatype.lower(), inputs(datatype, triton_http)).as_numpy("OUT")
    assert expected.shape == (2, 4)
    np.testing.assert_array_equal(result.as_numpy("OUT"), expected, strict=True)
    reply = result.get_response()
    assert (reply.id, reply.model_name, reply.model_version) == ("é-1", datatype.lower(), "1")
    assert reply.parameters["isolated_ns"].int64_param == 10_000


@pytest.mark.parametrize(
    ("datatype", "field", "value"),
    [
        ("BOOL", "bool", True),
        *((f"INT{bits}", "int", -128) for bits in (8, 16, 32)),
        *((f"UINT{bits}", "uint", 255) for bits in (8, 16, 32)),
        ("INT64", "int64", -(2**63)),
        ("UINT64", "uint64", 2**64 - 1),
        ("FP32", "fp32", float("nan")),
        ("FP64", "fp64", 0.5),
        ("BYTES", "bytes", b"\xff\x00"),
    ],
)
def test_typed_contents(stub, datatype, field, value):
    (output,) = stub.ModelInfer(typed(datatype, **{f"{field}_contents": [value] * 2})).outputs
    assert (output.datatype, output.shape) == (datatype, [1, 2])


def test_classification(client):
    scores = client.infer("fp32", inputs()).as_numpy("OUT")
    top = client.infer("fp32", inputs(), outputs=[triton.InferRequestedOutput("OUT", 2)]).as_numpy("OUT")
    assert top.shape == (2, 2)
    assert top[1, 0].decode() == f"{scores[1].max():.6f}:{scores[1].argmax()}:{'abcd'[scores[1].argmax()]}"


@pytest.mark.parametrize("raw", [[], [b""]])
def test_shape_only(stub, raw):
    request = message(inputs=[tensor(shape=[3, 5], parameters=SHAPE_ONLY)], raw_input_contents=raw)
    assert stub.ModelInfer(request).outputs[0].shape == [3, 5]


@pytest.mark.parametrize("raw", [[bytes(8)], [b"", bytes(8)]])
def test_shape_only_beside_data(stub, raw):
    given = [tensor(shape=[1, 5], parameters=SHAPE_ONLY), tensor(name="B")]
    reply = stub.ModelInfer(message(model_name="pair", inputs=given, raw_input_contents=raw))
    assert reply.outputs[0].shape == [1, 5]


@pytest.mark.parametrize(
    "spelling", [service_pb2.InferParameter(int64_param=1), service_pb2.InferParameter(uint64_param=1)]
)
def test_priority_spellings(stub, spelling):
    parameters = {
        "priority": spelling,
        "triton_enable_empty_final_response": service_pb2.InferParameter(bool_param=True),
    }
    reply = stub.ModelInfer(message(parameters=parameters))
    assert reply.parameters["priority"].int64_param == 1


@pytest.mark.parametrize(
    ("request_", "words"),
    [
        (message(raw_input_contents=[bytes(7)]), "byte size mismatch"),
        (message(raw_input_contents=[bytes(8)] * 2), "expected 1 entries"),
        (message(model_name="pair", inputs=[tensor(), tensor(name="B")]), "expected 2 entries"),
        (message(raw_input_contents=[]), "has no data"),
        (message(inputs=[tensor(contents={"fp32_contents": [1, 2]})]), "must not be specified"),
        (message(inputs=[tensor(shape=[1, -2])]), "'shape'"),
        (message(inputs=[tensor(datatype="INT32")]), "expects 'FP32'"),
        (message(inputs=[tensor(name="é" * 20_000)]), "unexpected inference input"),
        (message(inputs=[tensor(parameters=SHARED)]), "shared memory"),
        (message(outputs=[{"name": "OUT", "parameters": SHARED}]), "shared memory"),
        (message(outputs=[{"name": "other"}]), "unexpected inference output"),
        (message(parameters={"priority": service_pb2.InferParameter(int64_param=-1)}), "'priority'"),
        (message(parameters={"priority": service_pb2.InferParameter(string_param="1")}), "'priority'"),
        (message(parameters={"timeout": service_pb2.InferParameter(double_param=1.5)}), "'timeout'"),
        (message(parameters={"unset": service_pb2.InferParameter()}), "'unset'"),
        (message(parameters={"sequence_id": service_pb2.InferParameter(int64_param=-1)}), "sequence_id"),
        (typed("FP32", fp32_contents=[1]), "needs 2 values"),
        (typed("FP32", int_contents=[1, 2]), "goes in fp32_contents"),
        (typed("FP16", fp32_contents=[1, 2]), "goes in raw_input_contents"),
        (typed("INT8", int_contents=[1, 128]), "out of range"),
        (typed("BYTES", bytes_contents=[b"one"]), "expected 2 string elements"),
    ],
)
def test_mistakes_are_invalid_arguments(stub, request_, words):
    with pytest.raises(grpc.RpcError) as refusal:
        stub.ModelInfer(request_)
    assert refusal.value.code() == Code.INVALID_ARGUMENT
    assert words in refusal.value.details()


@pytest.mark.parametrize("fields", [{"model_name": "absent"}, {"model_version": "7"}, {"model_version": "x"}])
def test_unknown_model_or_version(stub, fields):
    with pytest.raises(grpc.RpcError) as refusal:
        stub.ModelInfer(message(**fields))
    assert refusal.value.code() == Code.NOT_FOUND


def test_a_cancelled_call_cancels_its_job(stub, until_unfinished):
    call = stub.ModelInfer.future(message(model_name="endless"))
    until_unfinished(1)
    call.cancel()
    until_unfinished(0)


def test_a_passed_deadline_cancels_its_job(stub, until_unfinished):
    call = stub.ModelInfer.future(message(model_name="endless"), timeout=4)
    until_unfinished(1)
    assert call.code() == Code.DEADLINE_EXCEEDED
    until_unfinished(0)


def test_queue_limits_are_unavailable(client, stub, until_unfinished):
    blocker = stub.ModelInfer.future(
        message(model_name="endless", parameters={"priority": service_pb2.InferParameter(int64_param=1)})
    )
    until_unfinished(1)
    with pytest.raises(InferenceServerException, match=r"UNAVAILABLE.*timeout expired"):
        client.infer("limited", inputs(), timeout=1000)
    waiting = stub.ModelInfer.future(message(model_name="limited"))
    until_unfinished(2)
    with pytest.raises(InferenceServerException, match=r"UNAVAILABLE.*maximum queue size"):
        client.infer("limited", inputs())
    blocker.cancel()
    assert waiting.result().model_name == "limited"


def test_the_asyncio_client_gets_its_own_replies(grpc_server):
    async def ids():
        async with triton_aio.InferenceServerClient(grpc_server.grpc_address) as client:
            calls = [
                client.infer("fp32", inputs(), request_id=str(n), compression_algorithm="gzip")
                for n in range(50)
            ]
            return [result.get_response().id for result in await asyncio.gather(*calls)]

    assert asyncio.run(ids()) == [str(n) for n in range(50)]
