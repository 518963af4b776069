"""Reads a model configuration with Triton's own protobuf schema, and writes it as Triton's JSON."""

import re
from typing import Any

from google.protobuf import json_format, text_format
from tritonclient.grpc.model_config_pb2 import ModelConfig

from npu_sim.errors import InputError, suggest

Config = Any  # a ModelConfig message, for which tritonclient ships no types

_BACKENDS = {  # platform, and the name of the model's file
    "onnxruntime": ("onnxruntime_onnx", "model.onnx"),
    "tensorrt": ("tensorrt_plan", "model.plan"),
    "pytorch": ("pytorch_libtorch", "model.pt"),
    "python": ("", "model.py"),
}


def parse_text(text: str) -> Config:
    try:
        return text_format.Parse(text.rstrip("\x1a"), ModelConfig())
    except text_format.ParseError as error:
        problem = re.sub(r"^\d+:\d+ : ", "", str(error))[:300].rstrip(".")
        unknown = re.search(r'"inference\.(\w+)" has no field named "(\w+)"', problem)
        known = unknown and ModelConfig.DESCRIPTOR.file.message_types_by_name.get(unknown[1])
        hint = suggest(unknown[2], known.fields_by_name) if unknown and known else ""
        if re.search(r"\$\{\w+|\{\{", text):
            hint += " The file looks like a template: fill in its placeholders first, as Triton also needs."
        raise InputError(f"line {error.GetLine()}, column {error.GetColumn()}: {problem}.{hint}") from None
    except RecursionError:
        raise InputError("it is nested too deeply to be a model configuration.") from None


def parse_json(text: str) -> Config:
    try:
        return json_format.Parse(text, ModelConfig())
    except (json_format.ParseError, TypeError, RecursionError) as error:
        raise InputError(f"not a model configuration in JSON: {str(error).splitlines()[0][:300]}") from None


def completed_json(config: Config) -> dict[str, Any]:
    """What Triton's `/config` route gives, with the defaults that it fills in. This changes `config`."""
    if not config.version_policy.WhichOneof("policy_choice"):
        config.version_policy.latest.num_versions = 1
    if config.HasField("ensemble_scheduling"):
        config.platform = "ensemble"
        values = _message_json(config)
        if not values["ensemble_scheduling"].get("max_inflight_requests"):  # older clients cannot parse it
            values["ensemble_scheduling"].pop("max_inflight_requests", None)
        return values
    for pinned in ("input_pinned_memory", "output_pinned_memory"):
        if not config.optimization.HasField(pinned):
            getattr(config.optimization, pinned).enable = True
    if not config.instance_group:
        config.instance_group.add(name=config.name, kind="KIND_CPU")
    for index, group in enumerate(config.instance_group):
        group.name, group.count = group.name or f"{config.name}_{index}", group.count or 1
    for backend, (platform, file_name) in _BACKENDS.items():
        if config.backend == backend or (platform and config.platform == platform):
            config.backend, config.platform = backend, config.platform or platform
            config.default_model_filename = config.default_model_filename or file_name
    return _message_json(config)


def _message_json(message: Any) -> dict[str, Any]:
    """Protobuf's own JSON would spell 64-bit numbers as strings."""
    values: dict[str, Any] = {}
    for field in message.DESCRIPTOR.fields:
        value = getattr(message, field.name)
        if field.has_presence:
            if message.HasField(field.name):
                values[field.name] = _value_json(field, value)
        elif field.message_type and field.message_type.GetOptions().map_entry:
            entry = field.message_type.fields_by_name["value"]
            values[field.name] = {str(key): _value_json(entry, value[key]) for key in sorted(value)}
        elif isinstance(value, str | int | float):
            values[field.name] = _value_json(field, value)
        else:
            values[field.name] = [_value_json(field, each) for each in value]
    return values


def _value_json(field: Any, value: Any) -> Any:
    if field.message_type:
        return _message_json(value)
    named = field.enum_type and field.enum_type.values_by_number.get(value)
    return named.name if named else value
