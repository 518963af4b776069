"""What `npu.toml` says of serving, overlays, and checkouts that have no weights."""

import numpy as np
import pytest

from npu_sim import Engine, InputError, Request, SimConfig, load_models
from npu_sim.models.model import TensorSpec
from npu_sim.models.shapes import output_shape

CONFIG = """backend: "python" max_batch_size: 4
input [{name: "IDS" data_type: TYPE_INT64 dims: [-1]}]
output [{name: "HIDDEN" data_type: TYPE_FP32 dims: [-1, 16]}, {name: "COUNT" data_type: TYPE_UINT8 dims: [1]},
        {name: "TEXT" data_type: TYPE_STRING dims: [1]}]
"""
ENSEMBLE = """platform: "ensemble" max_batch_size: 2
input [{name: "RAW" data_type: TYPE_UINT8 dims: [-1]}]
output [{name: "SCORES" data_type: TYPE_FP16 dims: [10]}]
ensemble_scheduling { step [{model_name: "net" model_version: 7
  input_map {key: "x" value: "RAW"} output_map {key: "y" value: "SCORES"}}] }
"""


@pytest.fixture
def write(tmp_path):
    def write(files, folder="models"):
        for name, text in files.items():
            path = tmp_path / folder / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text)
        return tmp_path / folder

    return write


@pytest.fixture
def load(write):
    return lambda toml: load_models(
        write({"m/config.pbtxt": CONFIG, "m/npu.toml": "latency_ms = 1\n" + toml})
    )["m"]


def latency_ms(model, policy="prema", count=1):
    engine = Engine(SimConfig(policy))
    jobs = [engine.accept(Request(model, 0)) for _ in range(count)]
    engine.finish()
    return engine.result(jobs[-1]).latency_ns / 1e6


@pytest.mark.parametrize(
    ("toml", "shape"),
    [
        ("", (2, 12, 16)),
        ('[outputs.HIDDEN]\nshape = ["IDS:0", 16]', (2, 2, 16)),
        ("[outputs.HIDDEN]\nshape = [0, 16]", (2, 0, 16)),
        (f"[outputs.HIDDEN]\nvalue = {[[0.5] * 16] * 3}", (2, 3, 16)),
    ],
)
def test_an_open_output_axis_follows_the_tokens_or_the_user(load, toml, shape):
    model = load(toml)
    assert output_shape(model, model.outputs[0], {"IDS": (2, 12)}, 2, 0) == shape


def test_values_come_from_a_file_in_the_outputs_own_type(write, load):
    np.save(write({"m/npu.toml": ""}) / "m" / "count.npy", np.array([7], np.int64))
    values = load('[outputs.COUNT]\nfile = "count.npy"').outputs[1].values.constant
    assert (values.tolist(), values.dtype) == ([7], np.uint8)


@pytest.mark.parametrize(
    ("toml", "message"),
    [
        ('device = "gpu"', 'device must be "npu" or "host"'),
        ("responses = -1", "responses must be from 0"),
        ("[outputs.CUONT]\nvalue = 1", "Did you mean 'COUNT'"),
        ("[outputs.COUNT]\nvalue = 300", "300 is not a finite value that UINT8 can hold"),
        ("[outputs.COUNT]\nvalue = 1.5", "1.5 is not a finite value that UINT8 can hold"),
        ('[outputs.COUNT]\nvalue = "3"', "takes numbers"),
        ("[outputs.COUNT]\nvalue = [1, 2]", "does not fit its dims"),
        ("[outputs.COUNT]\nvalue = 1\nrange = [0, 1]", "Keep one"),
        ("[outputs.COUNT]\nrange = [5, 1]", "least and the greatest"),
        ('[outputs.COUNT]\necho = "IDS"', "cannot echo 'IDS'"),
        ('[outputs.COUNT]\nfile = "absent.npy"', "cannot read it"),
        ('[outputs.COUNT]\nfile = "config.pbtxt"', "numpy.save"),
        ('[outputs.COUNT]\nfile = "../../outside.npy"', "outside"),
        ("[outputs.TEXT]\nvalue = 3", "takes text"),
        ('[outputs.HIDDEN]\nshape = ["IDS:2", 16]', "axes 0 to 1"),
        ('[outputs.HIDDEN]\nshape = [1, "IDS:1", 16]', "Leave out any batch axis"),
        ("[outputs.a.b]\nvalue = 1", "quotation marks"),
    ],
)
def test_a_bad_setting_names_its_file_and_the_change(load, toml, message):
    with pytest.raises(InputError, match=rf"npu\.toml.*{message}"):
        load(toml)


def test_tensors_that_the_configuration_leaves_out_can_be_declared(write):
    toml = 'latency_ms = 1\n[inputs.text]\ndatatype = "BYTES"\ndims = [1]\n[outputs.y]\ndatatype = "INT32"\ndims = [2]'
    model = load_models(write({"m/config.pbtxt": 'backend: "python"', "m/npu.toml": toml}))["m"]
    assert (model.inputs, model.outputs) == (
        (TensorSpec("text", "BYTES", (1,)),),
        (TensorSpec("y", "INT32", (2,)),),
    )
    assert not model.notes


def test_an_overlays_files_win_and_the_rest_shows_through(write):
    repository = write({"m/config.pbtxt": CONFIG, "m/npu.toml": "latency_ms = 1"})
    first, last = (
        write({"m/npu.toml": "latency_ms = 2"}, "first"),
        write({"m/npu.toml": "latency_ms = 3"}, "last"),
    )
    model = load_models(repository, overlays=[first, last])["m"]
    assert (latency_ms(model), model.inputs[0].name) == (3, "IDS")


def test_a_named_configuration_is_used_where_there_is_one(write):
    big = CONFIG.replace("max_batch_size: 4", "max_batch_size: 16")
    repository = write({"m/config.pbtxt": CONFIG, "m/configs/big.pbtxt": big, "n/config.pbtxt": CONFIG})
    models = load_models(repository, default_latency_ms=1, config_name="big")
    assert [models[name].max_batch_size for name in "mn"] == [16, 4]


@pytest.mark.parametrize(
    ("toml", "policy", "last_ms"),
    [("", "triton", 20), ("", "fcfs", 40), ('device = "host"', "fcfs", 20)],
)
def test_instances_count_under_triton_and_on_the_host(write, toml, policy, last_ms):
    files = {
        "m/config.pbtxt": CONFIG + "instance_group [{count: 2}]",
        "m/npu.toml": "latency_ms = 10\n" + toml,
    }
    assert latency_ms(load_models(write(files))["m"], policy, count=4) == last_ms


def test_a_step_with_no_tensors_and_no_version_folder_runs(write):
    repository = write({"e/config.pbtxt": ENSEMBLE, "net/config.pbtxt": 'platform: "tensorrt_plan"'})
    models = load_models(repository, default_latency_ms=5)
    assert models["net"].inputs == (TensorSpec("x", "UINT8", (-1,)),)
    assert models["net"].outputs == (TensorSpec("y", "FP16", (10,)),)
    assert "taken from ensemble 'e'" in models["net"].notes[0]
    assert latency_ms(models["e"], "triton") == 5


def test_deep_nesting_meets_its_limit(write):
    files = {f"e{depth}/config.pbtxt": ENSEMBLE.replace('"net"', f'"e{depth + 1}"') for depth in range(40)}
    with pytest.raises(InputError, match="nests more than 16 deep"):
        load_models(write(files), default_latency_ms=1)["e0"]


@pytest.mark.parametrize("name", ["auto_onnx", "trt_plain"])
def test_under_triton_a_configuration_is_completed_as_triton_does(shared_data, name):
    model = load_models(shared_data / "cases" / "serving", default_latency_ms=1)[name]
    assert "dynamic_batching" not in model.triton_config
    assert "dynamic_batching" in model.under_triton().triton_config
    if name == "auto_onnx":
        assert (model.max_batch_size, model.under_triton().max_batch_size) == (256, 4)


def test_a_tensor_with_only_a_name_gets_a_stand_in_and_a_warning(write):
    config = 'backend: "dali" input [{name: "A" data_type: TYPE_FP16}] output [{name: "B" dims: [3]}]'
    model = load_models(write({"m/config.pbtxt": config}), default_latency_ms=1)["m"]
    found = [(spec.datatype, spec.dims) for spec in (*model.inputs, *model.outputs)]
    assert found == [("FP16", (-1,)), ("FP32", (3,))]
    assert "leaves out the data_type or dims of A, B" in model.notes[0]


@pytest.mark.parametrize(
    ("file", "loads"), [("notes.txt", True), ("1/model.plan.dvc", True), ("1/.keep", False)]
)
def test_only_an_empty_version_folder_shows_that_there_is_no_backend(write, file, loads):
    files = {"m/config.pbtxt": CONFIG.replace('backend: "python"', ""), f"m/{file}": ""}
    assert (not load_models(write(files), default_latency_ms=1)["m"].triton_refusal) == loads


def test_a_step_whose_graph_is_absent_batches_if_its_feed_has_an_axis_more(write):
    ensemble = (
        ENSEMBLE.replace("max_batch_size: 2", "").replace("[-1]", "[-1, -1]").replace("[10]", "[-1, 10]")
    )
    step = 'backend: "onnxruntime" input [{name: "x" data_type: TYPE_UINT8 dims: [-1]}]'
    models = load_models(write({"e/config.pbtxt": ensemble, "net/config.pbtxt": step}), default_latency_ms=5)
    assert (models["net"].under_triton().max_batch_size, models["net"].outputs[0].dims) == (4, (10,))
    assert latency_ms(models["e"], "triton") == 5


def test_an_echo_that_can_break_its_dims_is_remarked_on(write):
    [note] = load_models(write({"m/npu.toml": 'latency_ms = 1\n[outputs.OUTPUT]\necho = "INPUT"'}))["m"].notes
    assert "though its own dims are [1]" in note


def test_a_misspelt_overlay_folder_is_remarked_on(write, prema):
    repository, overlay = (
        write({"net/npu.toml": "latency_ms = 9"}),
        write({"nett/npu.toml": "latency_ms = 1"}, "o"),
    )
    said = prema("models", "net", "--model-repository", repository, "--overlay", overlay).stderr
    assert "overlays no model of the repository" in said
    assert "Did you mean 'net'?" in said


def test_the_responses_of_an_ensembles_steps_are_bounded(write):
    step = 'backend: "python" model_transaction_policy { decoupled: true }'
    ensemble = load_models(
        write({"e/config.pbtxt": ENSEMBLE, "net/config.pbtxt": step}), default_latency_ms=1
    )["e"]
    with pytest.raises(InputError, match="over 40,000 responses"):
        Engine().accept(Request(ensemble, 0, output_length=40_001))
