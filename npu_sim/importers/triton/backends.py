"""What Triton's backends add to a configuration by themselves, as far as that is known without their files."""

from npu_sim.importers.triton import tensors
from npu_sim.importers.triton.schema import Config
from npu_sim.models.model import TensorSpec

PLATFORM_BACKENDS = {
    "onnxruntime_onnx": "onnxruntime",
    "tensorrt_plan": "tensorrt",
    "pytorch_libtorch": "pytorch",
    "tensorflow_savedmodel": "tensorflow",
    "tensorflow_graphdef": "tensorflow",
}
FILE_BACKENDS = {
    "model.onnx": "onnxruntime",
    "model.plan": "tensorrt",
    "model.pt": "pytorch",
    "model.savedmodel": "tensorflow",
    "model.graphdef": "tensorflow",
    "model.xml": "openvino",
    "model.py": "python",
}
BATCH_BY_DEFAULT = ("onnxruntime", "tensorrt", "tensorflow", "openvino")
TWO_CPU_INSTANCES = ("onnxruntime", "tensorflow")

_VLLM_SWITCHES = (
    "stream",
    "exclude_input_in_output",
    "return_finish_reason",
    "return_cumulative_logprob",
    "return_logprobs",
    "return_num_input_tokens",
    "return_num_output_tokens",
)
_VLLM_INPUTS = (
    TensorSpec("text_input", "BYTES", (1,)),
    TensorSpec("image", "BYTES", (-1,), optional=True),
    TensorSpec("sampling_parameters", "BYTES", (1,), optional=True),
    *(TensorSpec(name, "BOOL", (1,), optional=True) for name in _VLLM_SWITCHES),
)
_VLLM_OUTPUTS = (
    TensorSpec("text_output", "BYTES", (-1,)),
    TensorSpec("finish_reason", "BYTES", (-1,)),
    TensorSpec("cumulative_logprob", "FP32", (-1,)),
    TensorSpec("logprobs", "BYTES", (-1,)),
    TensorSpec("num_input_tokens", "UINT32", (1,)),
    TensorSpec("num_output_tokens", "UINT32", (-1,)),
)


def backend_name(config: Config) -> str:
    """The backend that the configuration names or implies, or "" if only the model's files could say."""
    implied = PLATFORM_BACKENDS.get(config.platform) or FILE_BACKENDS.get(config.default_model_filename, "")
    return str(config.backend or implied)


def add_own_tensors(config: Config) -> None:
    """Add the tensors that a backend always has. vLLM is also always decoupled, and does its own batching."""
    if config.backend == "vllm":
        tensors.add_missing(config, _VLLM_INPUTS, _VLLM_OUTPUTS)
        config.model_transaction_policy.decoupled = True
        config.max_batch_size = 0
    elif config.backend == "fil":
        dims = (-1,) if config.max_batch_size else (-1, -1)
        inputs = () if config.input else (TensorSpec("input__0", "FP32", dims),)
        outputs = () if config.output else (TensorSpec("output__0", "FP32", (*dims[1:], 1)),)
        tensors.add_missing(config, inputs, outputs)
