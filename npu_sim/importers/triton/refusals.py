"""Why Triton would refuse a model's configuration, in cases where we can run the model all the same."""

import math
from collections.abc import Iterator

from npu_sim.importers.triton.backends import PLATFORM_BACKENDS, backend_name
from npu_sim.importers.triton.schema import Config


def configuration_refusals(config: Config, *, has_backend_files: bool) -> Iterator[str]:
    """Those that Triton finds as it reads the configuration."""
    if not (config.backend or config.platform or backend_name(config) or has_backend_files):
        yield (
            f"Could not determine backend for model '{config.name}': it names none, and has no model file. "
            "Add a backend, or an npu.toml."
        )
    implied = PLATFORM_BACKENDS.get(config.platform)
    if implied and config.backend in PLATFORM_BACKENDS.values() and config.backend != implied:
        yield f"unexpected 'platform' and 'backend' pair, got:{config.platform}, {config.backend}. Keep one."
    batching = config.dynamic_batching
    if batching.preserve_ordering:
        if batching.priority_levels > 1:
            yield "Only one priority level is allowed when 'preserve_ordering' is true. Drop one of the two."
        policies = [batching.default_queue_policy, *batching.priority_queue_policy.values()]
        if any(each.timeout_action == each.DELAY and each.default_timeout_microseconds for each in policies):
            yield (
                "Queue policy can not have DELAY as timeout action when 'preserve_ordering' is true. "
                "Drop one of the two."
            )


def version_refusals(config: Config) -> Iterator[str]:
    """Those that Triton finds as it loads a version, and that leave the server not ready."""
    for kind, tensors in (("input", config.input), ("output", config.output)):
        for tensor in tensors:
            if tensor.HasField("reshape") and not _same_size(tensor.dims, tensor.reshape.shape):
                yield f"model {kind} '{tensor.name}' has different size for dims and reshape. Make them agree."
            if tensor.is_shape_tensor and backend_name(config) not in ("tensorrt", ""):
                yield f"shape tensors are only supported for TensorRT platform, and '{tensor.name}' is one."
    for tensor in config.input:
        if tensor.format != tensor.FORMAT_NONE and len(tensor.dims) != 3:
            yield f"model input NHWC/NCHW require 3 dims, and '{tensor.name}' has {len(tensor.dims)}."
    for index, group in enumerate(config.instance_group):
        if group.gpus and group.kind in (group.KIND_CPU, group.KIND_MODEL):
            name, kind = group.name or f"{config.name}_{index}", group.Kind.Name(group.kind)
            yield f"instance group {name} of model {config.name} has kind {kind} but specifies one or more GPUs."


def _same_size(dims: list[int], reshaped: list[int]) -> bool:
    """Open axes must pair up, and the fixed ones hold as many elements."""
    return list(dims).count(-1) == list(reshaped).count(-1) and abs(math.prod(dims)) == abs(
        math.prod(reshaped)
    )
