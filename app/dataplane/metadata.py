"""The server and its models, described in Triton's terms."""

import importlib.metadata
from collections.abc import Iterable
from typing import Any

from npu_sim.parts import Model, QueueConfig, QueuePolicy, TensorSpec, full_dims

_PLATFORM = "npu_sim"
_EXTENSIONS = (
    "classification",
    "model_repository",
    "model_repository(unload_dependents)",
    "sequence",
    "schedule_policy",
    "model_configuration",
    "binary_tensor_data",
    "parameters",
    "statistics",
    "generate",
    "npu_sim",
)


def server_metadata(name: str = "prema") -> dict[str, Any]:
    """The server's name, version and protocol extensions."""
    version = importlib.metadata.version("prema")
    return {"name": name, "version": version, "extensions": list(_EXTENSIONS)}


def model_metadata(model: Model, versions: Iterable[str]) -> dict[str, Any]:
    """A model's versions, platform, inputs and outputs."""

    def tensor(spec: TensorSpec) -> dict[str, Any]:
        return {"name": spec.name, "datatype": spec.datatype, "shape": list(full_dims(model, spec))}

    config = model.triton_config or {}
    return {
        "name": model.name,
        "versions": list(versions),
        "platform": config.get("platform") or config.get("backend") or _PLATFORM,
        "inputs": [tensor(spec) for spec in model.inputs],
        "outputs": [tensor(spec) for spec in model.outputs],
    }


def model_config(model: Model) -> dict[str, Any]:
    """A model's configuration: its own if it has one, or else the part of Triton's that is in force here."""
    if model.triton_config is not None:
        return dict(model.triton_config)
    config: dict[str, Any] = {
        "name": model.name,
        "platform": _PLATFORM,
        "backend": _PLATFORM,
        "version_policy": {"latest": {"num_versions": 1}},
        "max_batch_size": model.max_batch_size,
        "input": [
            _tensor_config(spec) | {"format": "FORMAT_NONE", "optional": spec.optional}
            for spec in model.inputs
        ],
        "output": [_tensor_config(spec) for spec in model.outputs],
        "parameters": {},
    }
    if model.queue != QueueConfig():
        config["dynamic_batching"] = _queue_config(model.queue)
    return config


def _queue_config(queue: QueueConfig) -> dict[str, Any]:
    return {
        "preferred_batch_size": list(queue.preferred_batch_sizes),
        "max_queue_delay_microseconds": queue.max_queue_delay_us,
        "preserve_ordering": False,
        "priority_levels": queue.priority_levels,
        "default_priority_level": queue.default_priority_level,
        "default_queue_policy": _policy_config(queue.default_policy),
        "priority_queue_policy": {
            str(level): _policy_config(policy) for level, policy in queue.level_policies.items()
        },
    }


def _policy_config(policy: QueuePolicy) -> dict[str, Any]:
    return {
        "timeout_action": "DELAY" if policy.delay_on_timeout else "REJECT",
        "default_timeout_microseconds": policy.default_timeout_us,
        "allow_timeout_override": policy.allow_timeout_override,
        "max_queue_size": policy.max_queue_size,
    }


def _tensor_config(spec: TensorSpec) -> dict[str, Any]:
    return {
        "name": spec.name,
        "data_type": "TYPE_STRING" if spec.datatype == "BYTES" else f"TYPE_{spec.datatype}",
        "dims": list(spec.dims),
        "is_shape_tensor": False,
    }
