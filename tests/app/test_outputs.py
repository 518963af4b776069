"""The shapes and values of outputs, in every encoding."""

import gc
import json

import numpy as np
import pytest
import tritonclient.grpc as triton_grpc
import tritonclient.http as triton_http
from tritonclient.utils import triton_to_np_dtype

from prema_server.dataplane.budget import Budget
from prema_server.dataplane.outputs import Output
from prema_server.dataplane.patterns import made_up, pattern_of
from prema_server.dataplane.tensors import DATATYPES
from prema_server.errors import UnavailableError
from tests.app.serving import serving, write_model

LARGE = 35_001
SET_DETECTOR = """latency_ms = 1
[outputs.COUNT]
value = 3
[outputs.CLASSES]
range = [5, 8]
[outputs.BOXES]
file = "boxes.npy"
[outputs.JSON]
value = '{"ok": true}'
"""
BOXES = np.arange(40, dtype="f4").reshape(10, 4)


def write_ensemble(root, name, *steps, settings=""):
    tensors = ["IN", *steps[1:], "OUT"]
    listed = ", ".join(
        f'{{ model_name: "{step}" model_version: -1 input_map {{ key: "IN" value: "{tensors[place]}" }} '
        f'output_map {{ key: "OUT" value: "{tensors[place + 1]}" }} }}'
        for place, step in enumerate(steps)
    )
    (root / name / "1").mkdir(parents=True)
    (root / name / "config.pbtxt").write_text(
        'platform: "ensemble" max_batch_size: 8 input { name: "IN" data_type: TYPE_INT32 dims: [-1] } '
        f'output {{ name: "OUT" data_type: TYPE_INT32 dims: [-1] }} ensemble_scheduling {{ step [{listed}] }}'
    )
    if settings:
        (root / name / "npu.toml").write_text(f"[outputs.OUT]\n{settings}\n")


@pytest.fixture(scope="module")
def server(shared_data, tmp_path_factory):
    cases, root = shared_data / "cases/serving", tmp_path_factory.mktemp("outputs")

    def write(name, datatype, settings):
        folder = write_model(root, name, datatype=datatype, dims=(-1,))
        (folder / "npu.toml").write_text(f"latency_ms = 1\n[outputs.OUT]\n{settings}\n")

    for datatype in DATATYPES:
        write(f"echo_{datatype}", datatype, 'echo = "IN"')
    write("cycle", "INT32", 'value = [1, 2, 3]\nshape = ["IN:1"]')
    write("words", "BYTES", 'value = ["a", "né"]\nshape = ["IN:1"]')
    write("nothing", "INT32", "shape = [0]")
    write_ensemble(root, "passed_on", "cycle", "echo_INT32")
    write_ensemble(root, "mirror", "echo_INT32")
    write_ensemble(root, "mirrors", "mirror", "echo_INT32")
    write_ensemble(root, "overruled", "cycle", settings="value = 9")
    (root / "set_detector/1").mkdir(parents=True)
    (root / "set_detector/config.pbtxt").write_text((cases / "detector/config.pbtxt").read_text())
    (root / "set_detector/npu.toml").write_text(SET_DETECTOR)
    np.save(root / "set_detector/boxes.npy", BOXES)
    with serving(cases, "--model-repository", root, "--default-latency-ms=1", "--speed=max") as http:
        yield http


def infer(server, model, **shapes):
    """Each output as an array, for inputs given as NAME=(datatype, shape)."""
    inputs = [
        {"name": name, "datatype": datatype, "shape": shape, "parameters": {"shape_only": True}}
        for name, (datatype, shape) in shapes.items()
    ]
    reply = server.post(f"/v2/models/{model}/infer", json={"inputs": inputs})
    assert reply.is_success, reply.text
    return {each["name"]: np.reshape(each["data"], each["shape"]) for each in reply.json()["outputs"]}


def in_every_encoding(server, model, datatype, values):
    """The output for one input: over gRPC, over HTTP in binary, and from and to JSON where it can carry them."""
    shape = list(values.shape)
    with triton_grpc.InferenceServerClient(server.server.grpc_address) as client:
        tensor = triton_grpc.InferInput("IN", shape, datatype).set_data_from_numpy(values)
        yield client.infer(model, [tensor]).as_numpy("OUT")
    with triton_http.InferenceServerClient(server.server.address) as client:
        forms = (
            [(True, True), (True, False), (False, True)] if DATATYPES[datatype].json_types else [(True, True)]
        )
        for binary_in, binary_out in forms:
            tensor = triton_http.InferInput("IN", shape, datatype).set_data_from_numpy(values, binary_in)
            wanted = triton_http.InferRequestedOutput("OUT", binary_out)
            found = client.infer(model, [tensor], outputs=[wanted]).as_numpy("OUT")
            yield np.char.encode(found.astype(str)) if datatype == "BYTES" and not binary_out else found


def test_a_detectors_defaults_are_safe_as_counts_and_indices(server):
    outputs = infer(server, "detector", IN=("FP32", [2, 3, 8, 8]))
    assert outputs["COUNT"].tolist() == [[0], [0]]
    assert not outputs["CLASSES"].any()
    assert 0 <= outputs["BOXES"].min() < outputs["BOXES"].max() < 1


def test_a_detector_with_values_set(server):
    outputs = infer(server, "set_detector", IN=("FP32", [8, 3, 8, 8]))
    assert set(outputs["COUNT"].flat) == {3}
    assert set(outputs["CLASSES"].flat) == {5, 6, 7, 8}
    assert (outputs["BOXES"] == BOXES).all()
    assert json.loads(outputs["JSON"][7, 0]) == {"ok": True}


def test_an_embedder_follows_its_tokens(server):
    assert infer(server, "embedder", IDS=("INT64", [1, 12]))["HIDDEN"].shape == (1, 12, 16)


def test_a_shape_tensor_has_no_batch_axis(server):
    assert infer(server, "shape_tensor", IN=("FP32", [2, 4]), SIZE=("INT32", [3]))["OUT"].shape == (2, 2)


def test_a_model_without_tensors_says_how_to_declare_them(server):
    reply = server.infer("no_tensors")
    assert reply.status_code == 400
    assert "leaves out its inputs and outputs" in reply.json()["error"]
    assert "npu.toml" in reply.json()["error"]


@pytest.mark.parametrize(
    ("datatype", "count"), [*((each, 3) for each in DATATYPES), ("INT64", LARGE), ("BYTES", LARGE // 2)]
)
def test_an_echo(server, datatype, count):
    values = np.arange(2 * count).reshape(2, count)
    values = (values.astype(bytes) if datatype == "BYTES" else values).astype(triton_to_np_dtype(datatype))
    for found in in_every_encoding(server, f"echo_{datatype}", datatype, values):
        assert found.tolist() == values.tolist()


def test_an_echo_of_a_raw_body_of_generate_and_of_no_data(server):
    raw = {"Inference-Header-Content-Length": "0"}
    assert server.post("/v2/models/echo_UINT8/infer", content=b"abc", headers=raw).content.endswith(b"}abc")
    assert server.post("/v2/models/echo_BYTES/generate", json={"IN": "hi"}).json()["OUT"] == "hi"
    assert infer(server, "echo_INT32", IN=("INT32", [1, 2]))["OUT"].tolist() == [[0, 0]]


@pytest.mark.parametrize("count", [2, LARGE])
def test_values_repeat_to_fill_the_output(server, count):
    for found in in_every_encoding(server, "cycle", "INT32", np.zeros((2, count), "i4")):
        assert found.tolist() == np.resize([1, 2, 3], (2, count)).tolist()
    for found in in_every_encoding(server, "words", "BYTES", np.full((1, count), b"", object)):
        assert found.tolist() == np.resize([b"a", "né".encode()], (1, count)).tolist()


def test_set_values_are_classified(server):
    inputs = [{"name": "IN", "datatype": "INT32", "shape": [1, 3], "data": [5, 9, 7]}]
    body = {"inputs": inputs, "outputs": [{"name": "OUT", "parameters": {"classification": 2}}]}
    [output] = server.post("/v2/models/echo_INT32/infer", json=body).json()["outputs"]
    assert output["data"] == ["9:1:b", "7:2:c"]


def test_an_empty_output(server):
    assert infer(server, "nothing", IN=("INT32", [2, 5]))["OUT"].shape == (2, 0)


@pytest.mark.parametrize(
    ("model", "expected"), [("passed_on", [1, 2, 3, 1]), ("mirrors", [4, 5, 6, 7]), ("overruled", [9] * 4)]
)
def test_an_ensemble_takes_its_steps_values_unless_it_has_its_own(server, model, expected):
    for found in in_every_encoding(server, model, "INT32", np.array([[4, 5, 6, 7]], "i4")):
        assert found.tolist() == [expected]


@pytest.mark.parametrize(
    ("datatype", "bounds"),
    [("FP16", (0.7, 0.9)), ("FP64", (-1e308, 1e308)), ("UINT64", (1, 2**64 - 1)), ("INT8", (-128, 127))],
)
def test_a_range_holds_after_rounding(datatype, bounds):
    values = made_up("OUT", datatype, bounds).numbers(2000).tolist()
    assert bounds[0] <= min(values) < max(values) <= bounds[1]


def test_long_strings_count_against_the_output_limit():
    output = Output("OUT", "BYTES", (1000,), binary=True, given=pattern_of("BYTES", [bytes(2**20)]))
    assert output.size_bytes == sum(map(len, output.pieces())) > 1000 * 2**20


def test_an_echoed_input_counts_until_it_is_freed():
    budget, kept = Budget(10, "--flag"), pattern_of("INT8", [1])
    budget.take_for(kept, 8)
    with pytest.raises(UnavailableError):
        budget.take(8)
    del kept
    gc.collect()
    assert budget.take(8) == 8
