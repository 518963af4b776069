"""Puts a model together from its configuration and from whatever gives its timing."""

import copy
from dataclasses import replace
from pathlib import Path

from npu_sim.errors import InputError
from npu_sim.files.text import located, read_text
from npu_sim.importers.model_folder import ModelFolder
from npu_sim.importers.onnx import read_onnx_tensors
from npu_sim.importers.triton import schema, settings, tensors
from npu_sim.models.model import Model, TensorSpec


def configured_versions(folder: ModelFolder, config_json: str | None) -> list[Model]:
    path = folder.path / "config.pbtxt"
    place = path if config_json is None else f"The config parameter of '{folder.path.name}'"
    with located(place):
        if config_json is None:
            config = schema.parse_text(read_text(path) if path.exists() else "")
        else:
            config = schema.parse_json(config_json)
        settings.check_supported(config, folder.path.name)
        versions = settings.chosen_versions(config, folder.versions())
    config.name = folder.path.name
    return [_configured(folder, copy.deepcopy(config), version, place) for version in versions]


def _configured(folder: ModelFolder, config: schema.Config, version: int, place: object) -> Model:
    ignored = settings.ignored_settings(config)
    with located(place):
        onnx_path = folder.onnx_path(version, config.default_model_filename)
    declared = _declared_tensors(onnx_path, required=not tensors.is_complete(config))
    if declared:
        config.backend = config.backend or "onnxruntime" * (not config.platform)
        tensors.complete_tensors(config, *declared)
    model = folder.timed_model(onnx_path, tensors.input_shapes(config), bool(config.max_batch_size))
    notes = [*model.notes, *(f"{name} in its configuration is ignored." for name in ignored)]
    if not (config.input and config.output):
        notes.append("Its configuration leaves out inputs or outputs, so default ones stand in.")
        tensors.complete_tensors(config, model.inputs, model.outputs, model.max_batch_size > 0)
    with located(place):
        model = tensors.with_tensors(model, config, folder.path)
        queue = settings.queue_config(config)
        for tensor, spec in zip(config.output, model.outputs, strict=True):
            if tensor.label_filename and not spec.labels:
                notes.append(
                    f"The label file '{tensor.label_filename}' is missing, so classes have no labels."
                )
    return replace(
        model, version=version, queue=queue, notes=tuple(notes), triton_config=schema.completed_json(config)
    )


def _declared_tensors(
    onnx_path: Path | None, *, required: bool
) -> tuple[tuple[TensorSpec, ...], tuple[TensorSpec, ...], bool] | None:
    """The graph's own. A configuration that lists its tensors can do without a graph that we cannot read."""
    try:
        return read_onnx_tensors(onnx_path) if onnx_path else None
    except InputError:
        if required:
            raise
        return None
