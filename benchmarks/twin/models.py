"""The repository that Triton serves: models of its Python backend, one for each feature that a twin must copy."""

from pathlib import Path

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

_WIDTH = 16
_CHANNELS, _SIDE, _CONVOLUTIONS = 64, 56, 4

_TENSORS = f"""
input [{{ name: "IN" data_type: TYPE_FP32 dims: [{_WIDTH}] }}]
output [{{ name: "OUT" data_type: TYPE_FP32 dims: [{_WIDTH}] }}]
"""

_MODEL = """import random
import time
from pathlib import Path

import triton_python_backend_utils as triton

{setup}


class TritonPythonModel:
    def execute(self, requests):
        inputs = [triton.get_input_tensor_by_name(each, "IN").as_numpy() for each in requests]
        {work}
        return [triton.InferenceResponse([triton.Tensor("OUT", each)]) for each in inputs]
"""

_ONNX_SETUP = """import onnxruntime

options = onnxruntime.SessionOptions()
options.intra_op_num_threads = options.inter_op_num_threads = 1
session = onnxruntime.InferenceSession(str(Path(__file__).with_name("network.onnx")), options)"""

_PIPELINE = f"""platform: "ensemble"
max_batch_size: 1
{_TENSORS}
ensemble_scheduling {{ step [
  {{ model_name: "pool" model_version: -1
    input_map {{ key: "IN" value: "IN" }} output_map {{ key: "OUT" value: "between" }} }},
  {{ model_name: "single" model_version: -1
    input_map {{ key: "IN" value: "between" }} output_map {{ key: "OUT" value: "OUT" }} }}
] }}
"""


def write_repository(folder: Path) -> None:
    """Write every model. All but `onnx` sleep, so that two cores can hold many instances."""
    _write(folder / "single", _sleep(10))
    _write(folder / "pool", _sleep(18), instances=3)
    _write(folder / "noisy", _sleep(12, sigma=0.4), instances=2)
    _write(folder / "batched", _sleep(8, each_ms=2), max_batch=8, batching="")
    _write(
        folder / "delayed", _sleep(8, each_ms=2), max_batch=8, batching="max_queue_delay_microseconds: 4000"
    )
    _write(folder / "ranked", _sleep(10), batching="priority_levels: 2 default_priority_level: 2")
    _write(folder / "limited", _sleep(10), batching="default_queue_policy { max_queue_size: 4 }")
    _write(folder / "onnx", 'inputs = [session.run(None, {"IN": each})[0] for each in inputs]', _ONNX_SETUP)
    onnx.save(_network(), folder / "onnx/1/network.onnx")
    (folder / "pipeline/1").mkdir(parents=True, exist_ok=True)
    (folder / "pipeline/config.pbtxt").write_text(_PIPELINE)


def _sleep(fixed_ms: float, each_ms: float = 0, sigma: float = 0) -> str:
    """Code that sleeps for a fixed time and more for each item of the batch, times a log-normal factor."""
    return f"time.sleep(({fixed_ms} + {each_ms} * sum(map(len, inputs))) * random.lognormvariate(0, {sigma}) / 1e3)"


def _write(
    folder: Path,
    work: str,
    setup: str = "",
    *,
    instances: int = 1,
    max_batch: int = 1,
    batching: str | None = None,
) -> None:
    config = f'backend: "python"\nmax_batch_size: {max_batch}{_TENSORS}'
    config += f"instance_group [{{ kind: KIND_CPU count: {instances} }}]\n"
    if batching is not None:
        config += f"dynamic_batching {{ {batching} }}\n"
    (folder / "1").mkdir(parents=True, exist_ok=True)
    (folder / "config.pbtxt").write_text(config)
    (folder / "1/model.py").write_text(_MODEL.format(setup=setup, work=work))


def _network() -> onnx.ModelProto:
    """A stack of 3 x 3 convolutions, on an image that is spread out from the small input."""
    shapes = {"widen": (_WIDTH, _CHANNELS), "narrow": (_CHANNELS, _WIDTH), "image": (1, 1, _SIDE, _SIDE)}
    shapes |= {f"kernel{layer}": (_CHANNELS, _CHANNELS, 3, 3) for layer in range(_CONVOLUTIONS)}
    random = np.random.default_rng(0)
    weights = {name: random.normal(0, 0.05, shape).astype(np.float32) for name, shape in shapes.items()}
    nodes = [
        helper.make_node("MatMul", ["IN", "widen"], ["wide"]),
        helper.make_node("Unsqueeze", ["wide", "axes"], ["pixel"]),
        helper.make_node("Add", ["pixel", "image"], ["layer0"]),
    ]
    for layer in range(_CONVOLUTIONS):
        inputs = [f"layer{layer}", f"kernel{layer}"]
        nodes.append(helper.make_node("Conv", inputs, [f"sum{layer}"], pads=[1] * 4))
        nodes.append(helper.make_node("Relu", [f"sum{layer}"], [f"layer{layer + 1}"]))
    nodes += [
        helper.make_node("GlobalAveragePool", [f"layer{_CONVOLUTIONS}"], ["pooled"]),
        helper.make_node("Flatten", ["pooled"], ["flat"]),
        helper.make_node("MatMul", ["flat", "narrow"], ["OUT"]),
    ]
    given, result = (
        helper.make_tensor_value_info(name, TensorProto.FLOAT, ["batch", _WIDTH]) for name in ("IN", "OUT")
    )
    constants = {**weights, "axes": np.array([2, 3])}
    initializers = [numpy_helper.from_array(array, name) for name, array in constants.items()]
    graph = helper.make_graph(nodes, "network", [given], [result], initializers)
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)
