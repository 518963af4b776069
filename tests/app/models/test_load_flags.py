"""The flags that change how a repository is read."""

import pytest
from click.testing import CliRunner

from npu_sim import InputError
from prema.cli.commands.serve import serve
from tests.app.models.managing import reason, served
from tests.app.serving import serving, write_model


@pytest.fixture
def root(tmp_path):
    """`graph` leaves its tensors to the backend, and `declared` only its batching."""
    declared = write_model(tmp_path, "declared") / "config.pbtxt"
    declared.write_text(declared.read_text().replace("python", "onnxruntime"))
    (write_model(tmp_path, "graph") / "config.pbtxt").write_text('backend: "onnxruntime"\n')
    return tmp_path


def test_a_named_configuration_and_the_default_batch_limit(root):
    onnx = pytest.importorskip("onnx")
    tensors = [onnx.helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, ["n", 4]) for name in "XY"]
    graph = onnx.helper.make_graph(
        [onnx.helper.make_node("Relu", ["X"], ["Y"])], "g", tensors[:1], tensors[1:]
    )
    onnx.save(onnx.helper.make_model(graph), root / "graph" / "1" / "model.onnx")
    (root / "graph" / "config.pbtxt").unlink()
    text = (root / "declared" / "config.pbtxt").read_text()
    (root / "declared" / "configs").mkdir()
    (root / "declared" / "configs" / "big.pbtxt").write_text(text.replace("size: 8", "size: 16"))
    flags = ("--policy=triton", "--model-config-name=big", "--backend-config", "default-max-batch-size=6")
    with serving(root, *flags) as http:
        configs = [http.get(f"/v2/models/{name}/config").json() for name in ("declared", "graph")]
    assert [(each["max_batch_size"], "dynamic_batching" in each) for each in configs] == [
        (16, True),
        (6, True),
    ]
    assert "Ignored" not in http.server.log


def test_without_auto_completion_triton_takes_a_configuration_as_it_is(root):
    with serving(root, "--policy=triton", "--strict-model-config=true", "--exit-on-error=false") as http:
        assert served(http) == {"declared"}
        assert "auto-completion is off" in reason(http, "graph")
        assert "dynamic_batching" not in http.get("/v2/models/declared/config").json()


@pytest.mark.parametrize(
    ("flag", "advice"),
    [
        ("--backend-config=default-max-batch-size=-1", "a whole number"),
        ("--metrics-config=summary_latencies=perhaps", "true or false"),
        ("--metrics-config=summary_quantiles=95:1", "from 0 to 1"),
        ("--metrics-config=summary_quantiles=median", "from 0 to 1"),
    ],
)
def test_a_mistaken_setting_says_what_it_takes(flag, advice):
    with pytest.raises(InputError, match=advice):
        CliRunner().invoke(serve, [flag], catch_exceptions=False)
