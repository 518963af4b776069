"""The stock client, with its defaults, against a real server."""

import asyncio

import numpy as np
import pytest
import tritonclient.http as triton
import tritonclient.http.aio as triton_aio
from tritonclient.utils import InferenceServerException, triton_to_np_dtype

from npu_sim.models.catalog import builtin_models

NUMERIC = ["BOOL", "FP32", "FP64"]
NUMERIC += [f"{sign}INT{bits}" for sign in ("", "U") for bits in (8, 16, 32, 64)]


@pytest.fixture(scope="module")
def client(assorted_address):
    with triton.InferenceServerClient(assorted_address) as client:
        yield client


def tensor(datatype="FP32", shape=(2, 4), name="IN", **options):
    values = np.ones(shape, triton_to_np_dtype(datatype))
    if datatype == "BYTES":
        values = np.full(shape, "héllo".encode(), object)
    return triton.InferInput(name, list(shape), datatype).set_data_from_numpy(values, **options)


def test_health_metadata_and_config(client):
    assert client.is_server_live()
    assert client.is_server_ready()
    assert client.is_model_ready("m", "1")
    assert not client.is_model_ready("m", "2")
    assert "npu_sim" in client.get_server_metadata()["extensions"]
    assert client.get_model_metadata("s")["inputs"] == [{"name": "IN", "datatype": "BYTES", "shape": [-1, 4]}]
    assert client.get_model_config("s")["input"][0]["data_type"] == "TYPE_STRING"
    policies = client.get_model_config("q")["dynamic_batching"]["priority_queue_policy"]
    assert policies["1"]["max_queue_size"] == 1


def test_prema_serve_answers_for_every_model_as_its_metadata_says(fast_server):
    with triton.InferenceServerClient(fast_server.address) as client:
        for name in [*builtin_models(), "short"]:
            metadata = client.get_model_metadata(name)
            inputs = [
                tensor(spec["datatype"], [3 if n == -1 else n for n in spec["shape"]], spec["name"])
                for spec in metadata["inputs"]
            ]
            result = client.infer(name, inputs)
            for spec in metadata["outputs"]:
                shape = result.as_numpy(spec["name"]).shape
                assert all(n in (-1, got) for n, got in zip(spec["shape"], shape, strict=True)), name


@pytest.mark.parametrize("datatype", [*NUMERIC, "BYTES"])
def test_json_and_binary_give_the_same_values(client, datatype):
    model = datatype.lower()
    binary = client.infer(model, [tensor(datatype)]).as_numpy("OUT")
    as_json = [triton.InferRequestedOutput("OUT", binary_data=False)]
    json = client.infer(model, [tensor(datatype, binary_data=False)], outputs=as_json)
    assert binary.shape == (2, 4)
    assert set(binary.flat) == {0} if "INT" in datatype else len(set(binary.flat)) > 1
    decoded = [value.decode() if datatype == "BYTES" else value for value in binary.flat]
    assert decoded == list(json.as_numpy("OUT").flat)


def test_half_precision_carries_the_same_values(client, http):
    single = client.infer("fp32", [tensor()]).as_numpy("OUT")
    assert (client.infer("fp16", [tensor("FP16")]).as_numpy("OUT") == single).all()
    reply = http.post(
        "/v2/models/bf16/infer", content=bytes(8), headers={"Inference-Header-Content-Length": "0"}
    )
    widened = (np.frombuffer(reply.content[-8:], "<u2").astype("<u4") << 16).view("<f4")
    assert (widened == single[0]).all()


@pytest.mark.parametrize(("sent", "applied"), [(0, 2), (1, 1), (3, 3), (99, 2)])
def test_reply_parameters(client, sent, applied):
    reply = client.infer("m", [tensor()], "1", request_id="a", priority=sent).get_response()
    assert reply["id"] == "a"
    parameters = reply["parameters"]
    assert parameters["priority"] == applied
    assert parameters["latency_ns"] == parameters["isolated_ns"] == 4_000_000
    assert parameters["queue_ns"] == parameters["preemptions"] == 0
    assert "pauses" not in parameters


def test_classification_names_the_largest_values(client):
    values = client.infer("m", [tensor()]).as_numpy("OUT")
    wanted = [triton.InferRequestedOutput("OUT", class_count=2)]
    top = client.infer("m", [tensor()], outputs=wanted).as_numpy("OUT")
    assert top.shape == (2, 2)
    assert top[1, 0].decode() == f"{values[1].max():.6f}:{values[1].argmax()}:{'abcd'[values[1].argmax()]}"


@pytest.mark.parametrize("algorithm", ["gzip", "deflate"])
def test_compression(client, algorithm):
    result = client.infer(
        "m", [tensor()], request_compression_algorithm=algorithm, response_compression_algorithm=algorithm
    )
    assert result.as_numpy("OUT").shape == (2, 4)


def test_settings_and_shared_memory(client):
    assert client.update_log_settings({"log_verbose_level": 1})["log_verbose_level"] == 1
    assert client.update_trace_settings("m", {"trace_rate": "5"})["trace_rate"] == "5"
    assert client.get_trace_settings()["trace_rate"] == "1000"
    assert client.update_trace_settings("m", {"trace_rate": None})["trace_rate"] == "1000"
    with pytest.raises(InferenceServerException, match="log_info"):
        client.update_log_settings({"log_info": "yes"})
    client.unregister_system_shared_memory()
    assert client.get_cuda_shared_memory_status() == []
    with pytest.raises(InferenceServerException, match="shared memory is not supported"):
        client.register_system_shared_memory("region", "/key", 16)


def test_the_asyncio_client(controlled):
    async def scenario():
        async with triton_aio.InferenceServerClient(controlled.server.address) as client:
            assert await client.is_server_ready()
            await client.unload_model("s")
            assert not await client.is_model_ready("s")
            assert {
                "name": "s",
                "version": "1",
                "state": "UNAVAILABLE",
                "reason": "unloaded",
            } in await client.get_model_repository_index()
            with pytest.raises(InferenceServerException, match="no available versions"):
                await client.infer("s", [tensor("BYTES")])
            await client.load_model("s")
            calls = [
                client.infer("s", [tensor("BYTES")], priority=1, response_compression_algorithm=algorithm)
                for algorithm in (None, "gzip", "deflate")
            ]
            assert [result.as_numpy("OUT").shape for result in await asyncio.gather(*calls)] == [(2, 4)] * 3
            [stats] = (await client.get_inference_statistics("s"))["model_stats"]
            assert (stats["inference_count"], stats["execution_count"]) == (6, 3)

    asyncio.run(scenario())


def test_an_unknown_model_reaches_the_caller_with_a_suggestion(client):
    with pytest.raises(InferenceServerException, match=r"unknown model: 'googlnet'.*googlenet"):
        client.infer("googlnet", [tensor()])
