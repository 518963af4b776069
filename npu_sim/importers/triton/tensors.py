"""A model configuration's inputs and outputs, completed from the model itself where they are left out."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from tritonclient.grpc.model_config_pb2 import DataType

from npu_sim.errors import InputError, suggest
from npu_sim.files.text import located, read_text
from npu_sim.importers.model_folder import ModelFolder
from npu_sim.importers.serving_toml import ServingSettings, TensorSettings
from npu_sim.importers.triton.schema import Config
from npu_sim.models.lengths import LengthProfile
from npu_sim.models.model import DEFAULT_MAX_BATCH_SIZE, Model, TensorSpec

_DATATYPES = {number: name[5:].replace("STRING", "BYTES") for name, number in DataType.items() if number}
_DATATYPE_NUMBERS = {name: number for number, name in _DATATYPES.items()}


def is_complete(config: Config) -> bool:
    return bool(config.input and config.output) and all(
        t.data_type and t.dims for t in [*config.input, *config.output]
    )


def input_shapes(config: Config) -> dict[str, tuple[int, ...]]:
    """The whole shapes that reach the model itself, after any `reshape`."""
    batch_axis = (-1,) * bool(config.max_batch_size)
    return {
        t.name: (*batch_axis, *(t.reshape.shape if t.HasField("reshape") else t.dims))
        for t in config.input
        if t.dims
    }


def complete_tensors(
    config: Config, inputs: Sequence[TensorSpec], outputs: Sequence[TensorSpec], batches: bool
) -> None:
    """Fill in what `config` leaves out. `batches` says whether the given specs leave out a batch axis."""
    ranks = {spec.name: len(spec.dims) for spec in (*inputs, *outputs)}
    # As in Triton, dims that leave out the model's batch axis, or no dims at all, let it batch.
    if batches and not config.max_batch_size:
        listed = [t for t in [*config.input, *config.output] if t.dims]
        if all(len(t.dims) == ranks.get(t.name) and not t.HasField("reshape") for t in listed):
            config.max_batch_size = DEFAULT_MAX_BATCH_SIZE
    given = {tensor.name for tensor in config.input}
    for spec in inputs if given <= ranks.keys() else ():
        if spec.name not in given:
            config.input.add(name=spec.name, optional=spec.optional)
    for spec in () if config.output else outputs:
        config.output.add(name=spec.name)
    for tensors, specs in ((config.input, inputs), (config.output, outputs)):
        known = {spec.name: spec for spec in specs}
        for tensor in tensors:
            if (own := known.get(tensor.name)) is None:
                continue
            tensor.data_type = tensor.data_type or _DATATYPE_NUMBERS[own.datatype]
            if not tensor.dims:
                whole = (-1,) * batches + own.dims
                tensor.dims.extend(whole[bool(config.max_batch_size) :] or [1])


def declared_spec(tensor: Any) -> TensorSpec | None:
    """A tensor of a configuration, if that gives both its type and its dims."""
    if tensor.data_type not in _DATATYPES or not tensor.dims:
        return None
    return TensorSpec(tensor.name, _DATATYPES[tensor.data_type], tuple(tensor.dims))


def add_missing(config: Config, inputs: Sequence[TensorSpec], outputs: Sequence[TensorSpec]) -> None:
    """Add these tensors, with their dims as they are. What the configuration says of one is kept."""
    for tensors, specs in ((config.input, inputs), (config.output, outputs)):
        listed = {tensor.name: tensor for tensor in tensors}
        for spec in specs:
            tensor = listed.get(spec.name)
            if tensor is None:
                tensor = tensors.add(name=spec.name)
                if spec.optional:
                    tensor.optional = True
            tensor.data_type = tensor.data_type or _DATATYPE_NUMBERS[spec.datatype]
            if not tensor.dims:
                tensor.dims.extend(spec.dims)


def add_from_npu_toml(config: Config, serving: ServingSettings) -> None:
    """Add the tensors that `npu.toml` declares. An output's shape can stand for its dims."""

    def specs(tensors: Mapping[str, TensorSettings]) -> list[TensorSpec]:
        declared = []
        for name, tensor in tensors.items():
            dims = tensor.dims or tuple(
                size if isinstance(size, int) and size else -1 for size in tensor.shape_rule or ()
            )
            if tensor.datatype and dims:
                declared.append(TensorSpec(name, tensor.datatype, dims, tensor.optional))
        return declared

    add_missing(config, specs(serving.inputs), specs(serving.outputs))


def check_npu_toml_names(config: Config, serving: ServingSettings) -> None:
    """Refuse an `npu.toml` that speaks of a tensor which the model lacks, or has in another form."""
    for kind, asked, tensors in (
        ("input", serving.inputs, config.input),
        ("output", serving.outputs, config.output),
    ):
        listed = {tensor.name: declared_spec(tensor) for tensor in tensors}
        for name, tensor in asked.items():
            with located(f"{serving.path}: [{kind}s.{name}]"):
                if name not in listed:
                    raise InputError(
                        f"the model has no such {kind}.{suggest(name, listed)} To add it, give a datatype and dims."
                    )
                spec = listed[name]
                if spec and (
                    tensor.datatype not in ("", spec.datatype) or tensor.dims not in ((), spec.dims)
                ):
                    raise InputError(
                        f"its configuration has it as {spec.datatype} {list(spec.dims)}. Change it there."
                    )


def with_tensors(model: Model, config: Config, folder: ModelFolder, guessed: Collection[str] = ()) -> Model:
    """`model`, whose timing is settled, with the tensors that clients will see."""
    for kind, tensors in (("input", config.input), ("output", config.output)):
        if twice := [name for name, count in Counter(t.name for t in tensors).items() if count > 1]:
            raise InputError(f"two {kind}s are named '{twice[0]}'. Rename one.")
    inputs = tuple(
        replace(
            _spec("input", t, model, config),
            optional=t.optional,
            ragged=t.allow_ragged_batch,
            is_guessed=t.name in guessed,
        )
        for t in config.input
    )
    outputs = tuple(
        replace(_spec("output", t, model, config), labels=_labels(t, folder), is_guessed=t.name in guessed)
        for t in config.output
    )
    lengths = model.lengths
    if lengths and all(spec.sequence_axis is None for spec in inputs):
        # No request can then say how long it is, so simulated ones must not vary either.
        typical = lengths.median_input
        lengths = LengthProfile([(i, o) for i, o in lengths.pairs if i == typical], lengths.bucket)
    return replace(
        model, inputs=inputs, outputs=outputs, max_batch_size=config.max_batch_size, lengths=lengths
    )


def _spec(kind: str, tensor: Any, model: Model, config: Config) -> TensorSpec:
    dims = tuple(tensor.dims)
    if not tensor.name or tensor.data_type not in _DATATYPES or not dims:
        raise InputError(f"{kind} '{tensor.name}' needs a name, a data_type and dims.")
    if any(size < 1 and size != -1 for size in dims):
        raise InputError(
            f"{kind} '{tensor.name}' has dims {list(dims)}. Each must be 1 or more, or -1 for any."
        )
    axis = dims.index(-1) if model.lengths and -1 in dims else None
    for own in model.inputs if kind == "input" else model.outputs:
        shift = bool(model.max_batch_size) - bool(config.max_batch_size)
        if own.name == tensor.name and len(own.dims) + shift == len(dims) and axis is not None:
            axis = (
                None
                if own.sequence_axis is None or dims[own.sequence_axis + shift] != -1
                else own.sequence_axis + shift
            )
    return TensorSpec(
        tensor.name,
        _DATATYPES[tensor.data_type],
        dims,
        sequence_axis=axis,
        is_shape_tensor=tensor.is_shape_tensor,
    )


def _labels(tensor: Any, folder: ModelFolder) -> tuple[str, ...]:
    if not tensor.label_filename:
        return ()
    path = folder.file(tensor.label_filename)
    return tuple(read_text(path).rstrip("\n").split("\n")) if path else ()
