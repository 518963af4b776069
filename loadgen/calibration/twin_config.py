"""A twin's `config.pbtxt`: the part of the server's configuration that decides how requests are served."""

import copy
from typing import Any

from google.protobuf import json_format, text_format
from tritonclient.grpc.model_config_pb2 import ModelConfig

from loadgen.calibration.measured import Measured
from loadgen.calibration.served import UnmeasurableError, tensor_config

# The rest names the server's files or tunes its backend, and `parameters` may hold its secrets.
_KEPT = (
    "max_batch_size",
    "input",
    "output",
    "dynamic_batching",
    "sequence_batching",
    "ensemble_scheduling",
    "model_transaction_policy",
)


def config_text(measured: Measured) -> str:
    """The file's text. It names no backend, so that nothing completes it a second time."""
    model = measured.model
    config: dict[str, Any] = copy.deepcopy({key: model.config[key] for key in _KEPT if key in model.config})
    config["name"] = model.name
    if len(model.versions) > 1:
        config["version_policy"] = {"all": {}}
    if model.steps:
        config["platform"] = "ensemble"
    else:
        config["instance_group"] = [
            {"count": measured.instances, "kind": "KIND_GPU" if model.on_gpu else "KIND_CPU"}
        ]
    if not config.get("output") and measured.outputs:
        config["output"] = [
            tensor_config(
                {"name": name, "datatype": datatype, "shape": [-1] * values.ndim}, model.max_batch > 0
            )
            for name, (datatype, values) in measured.outputs[min(measured.outputs)].items()
        ]
    for tensor in (*config.get("input", ()), *config.get("output", ())):
        tensor.pop("label_filename", None)
        if tensor.get("is_shape_tensor"):
            config["backend"] = "tensorrt"
    try:
        message = json_format.ParseDict(config, ModelConfig(), ignore_unknown_fields=True)
    except json_format.ParseError as error:
        raise UnmeasurableError(f"its configuration is not in Triton's form: {str(error)[:200]}") from None
    return str(text_format.MessageToString(message, use_short_repeated_primitives=True, as_utf8=True))
