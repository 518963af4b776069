"""Puts a model together from its configuration, its `npu.toml`, and whatever gives its timing."""

import copy
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from npu_sim.errors import InputError
from npu_sim.files.text import located, read_text
from npu_sim.importers.model_folder import ModelFolder
from npu_sim.importers.onnx import read_onnx_tensors
from npu_sim.importers.output_values import with_output_values
from npu_sim.importers.serving_toml import ServingSettings
from npu_sim.importers.triton import backends, ensembles, instances, refusals, schema, settings, tensors
from npu_sim.importers.triton.hints import TensorHints
from npu_sim.models.model import Model, TensorSpec

_TENSOR_ADVICE = (
    "Declare the real ones in its config.pbtxt, or in an npu.toml under [inputs.NAME] and [outputs.NAME], "
    "each with a datatype and dims."
)


def config_place(folder: ModelFolder, config_json: str | None) -> object:
    """Where a configuration came from, to open a message."""
    if config_json is not None:
        return f"The config parameter of '{folder.name}'"
    return folder.config_path or folder.path


def read_config(folder: ModelFolder, config_json: str | None = None) -> schema.Config:
    """A model's configuration as it is written. `config_json` stands in for its file."""
    with located(config_place(folder, config_json)):
        if config_json is not None:
            return schema.parse_json(config_json)
        return schema.parse_text(read_text(folder.config_path) if folder.config_path else "")


def outline(folder: ModelFolder, config_json: str | None) -> tuple[list[str], str]:
    """What `Repository.outline` returns."""
    config = read_config(folder, config_json)
    with located(config_place(folder, config_json)):
        settings.check_basics(config, folder.name)
        config.name = folder.name
        refusal = ensembles.check_alone(config) if ensembles.is_ensemble(config) else ""
    return ensembles.step_names(config), refusal


def configured_versions(
    folder: ModelFolder,
    config_json: str | None,
    serving: ServingSettings,
    find_versions: ensembles.FindVersions,
    find_hints: Callable[[], TensorHints | None],
) -> list[Model]:
    """The versions that the model serves, lowest first."""
    config, place, present = (
        read_config(folder, config_json),
        config_place(folder, config_json),
        folder.versions(),
    )
    with located(place):
        settings.check_basics(config, folder.name)
        versions = settings.chosen_versions(config, present)
    config.name = folder.name
    tensors.add_from_npu_toml(config, serving)
    models = []
    for version in versions:
        if ensembles.is_ensemble(config):
            tensors.check_npu_toml_names(config, serving)
            model = ensembles.linked_ensemble(folder, copy.deepcopy(config), serving, find_versions, place)
        else:
            model = _Assembly(folder, copy.deepcopy(config), serving, place).model(version, find_hints)
        as_triton = model.as_triton and replace(
            model.as_triton, version=version, has_version_folder=bool(present)
        )
        models.append(replace(model, version=version, has_version_folder=bool(present), as_triton=as_triton))
    return models


class _Assembly:
    """Completes one version's configuration in place, and notes what it had to assume."""

    def __init__(
        self, folder: ModelFolder, config: schema.Config, serving: ServingSettings, place: object
    ) -> None:
        self._folder = folder
        self._config = config
        self._serving = serving
        self._place = place
        self._notes = [
            f"{name} in its configuration is ignored." for name in settings.ignored_settings(config)
        ]
        self._guessed_names: list[str] = []
        self._tensor_advice = ""
        self._batch_limit_is_ours = False

    def model(self, version: int, find_hints: Callable[[], TensorHints | None]) -> Model:
        config, folder = self._config, self._folder
        # With no version folder at all it is a checkout without weights, whose files would name a backend.
        has_files = self._serving.path is not None or not folder.versions() or folder.has_files(version)
        unreadable = list(
            refusals.configuration_refusals(config, has_backend_files=has_files or "." in folder.name)
        )
        with located(self._place):
            onnx_path = folder.onnx_path(version, config.default_model_filename)
        declares_tensors = tensors.is_complete(config)
        timed = self._complete_tensors(onnx_path, find_hints)
        reads_graph = backends.backend_name(config) in backends.BATCH_BY_DEFAULT
        if reads_graph and not declares_tensors and not folder.options.auto_complete:
            unreadable.append(
                "its configuration leaves out tensors, and auto-completion is off. "
                "Declare them, or drop --disable-auto-complete-config and --strict-model-config."
            )
        tensors.check_npu_toml_names(config, self._serving)
        if self._serving.responses is not None and not config.model_transaction_policy.decoupled:
            config.model_transaction_policy.decoupled = True
            self._notes.append("Its npu.toml sets responses, so it is served as a decoupled model.")
        unloadable = list(refusals.version_refusals(config))
        triton_config = self._as_triton_completes_it()

        own = self._finished(timed, copy.deepcopy(config))
        if unreadable or unloadable:
            refused = settings.refused_by_triton(own, (unreadable + unloadable)[0])
            return replace(refused, refusal_affects_readiness=not unreadable)
        several_instances = own.instances.total(1) > 1 and not own.on_host
        if triton_config == config and not several_instances:
            return own
        as_triton = self._finished(timed, triton_config)
        if several_instances:
            note = 'Its instance_group counts only under --policy triton, or with device = "host" in its npu.toml.'
            own = replace(own, notes=(*own.notes, note))
        return replace(own, as_triton=as_triton)

    def _complete_tensors(
        self, onnx_path: Path | None, find_hints: Callable[[], TensorHints | None]
    ) -> Model:
        """From the backend, the graph, the ensembles that use the model, or else stand-ins. Returns its timing."""
        config, given_batch_limit = self._config, self._config.max_batch_size
        backends.add_own_tensors(config)
        has_graph = onnx_path is not None and self._take_graphs_tensors(onnx_path)
        may_batch = not config.max_batch_size and not has_graph and self._folder.options.auto_complete
        hints = find_hints() if may_batch or not tensors.is_complete(config) else None
        if hints is not None and may_batch and hints.adds_batch_axis:
            config.max_batch_size = hints.max_batch_size
            self._notes.append(
                f"Ensemble '{hints.ensemble}' feeds it one axis more than its dims have, "
                "so that is taken to be its batch axis."
            )
        self._batch_limit_is_ours = config.max_batch_size > given_batch_limit
        if hints is not None and not tensors.is_complete(config):
            self._take_hints(hints)
        timed = self._folder.timed_model(onnx_path, tensors.input_shapes(config), bool(config.max_batch_size))
        if not (config.input and config.output):
            sides = " and ".join(side for side in ("inputs", "outputs") if not getattr(config, side[:-1]))
            if self._folder.config_path is not None:
                self._tensor_advice = (
                    f"Its configuration leaves out its {sides}, so default ones stand in. {_TENSOR_ADVICE}"
                )
                self._notes.append(self._tensor_advice)
            tensors.complete_tensors(config, timed.inputs, timed.outputs, timed.max_batch_size > 0)
        if not has_graph:
            self._stand_in_for_what_is_left_out()
        return timed

    def _stand_in_for_what_is_left_out(self) -> None:
        """A backend completes a tensor that has only a name from the model's files, which we do not have."""
        sides = [
            [
                TensorSpec(each.name, "FP32", (-1,))
                for each in side
                if each.name and not tensors.declared_spec(each)
            ]
            for side in (self._config.input, self._config.output)
        ]
        names = [spec.name for side in sides for spec in side]
        if names:
            tensors.add_missing(self._config, *sides)
            self._guessed_names += names
            self._tensor_advice = (
                f"Its configuration leaves out the data_type or dims of {', '.join(names)}, "
                f"so FP32 and [-1] stand in for what is missing. {_TENSOR_ADVICE}"
            )
            self._notes.append(self._tensor_advice)

    def _take_graphs_tensors(self, onnx_path: Path) -> bool:
        """Says whether it could be read. One that cannot, such as Git LFS's pointer, is reported when it is timed."""
        config = self._config
        try:
            inputs, outputs, batches = read_onnx_tensors(onnx_path)
        except InputError as error:
            if not tensors.is_complete(config):
                self._notes.append(f"Its tensors cannot be read from its graph: {error}")
            return False
        if not config.backend and not config.platform:
            config.backend = "onnxruntime"
        hidden = instances.hidden_tensor_names(config)
        shown = [[spec for spec in specs if spec.name not in hidden] for specs in (inputs, outputs)]
        tensors.complete_tensors(config, shown[0], shown[1], batches)
        return True

    def _take_hints(self, hints: TensorHints) -> None:
        config = self._config
        declared = {tensor.name for tensor in (*config.input, *config.output) if tensor.data_type}
        if not declared:
            config.max_batch_size = hints.max_batch_size
        tensors.add_missing(config, hints.inputs, hints.outputs)
        self._guessed_names = [name for name in hints.guessed if name not in declared]
        guesses = (
            f" Nothing gives the type of {', '.join(self._guessed_names)}, so FP32 stands in."
            if self._guessed_names
            else ""
        )
        self._tensor_advice = (
            f"Its tensors are taken from ensemble '{hints.ensemble}'.{guesses} {_TENSOR_ADVICE}"
        )
        self._notes.append(self._tensor_advice)

    def _as_triton_completes_it(self) -> schema.Config:
        """Backends that read a graph take a smaller batch limit than ours, and turn dynamic batching on."""
        config, options = copy.deepcopy(self._config), self._folder.options
        if not options.auto_complete or backends.backend_name(config) not in backends.BATCH_BY_DEFAULT:
            return config
        if self._batch_limit_is_ours:
            config.max_batch_size = max(
                options.default_max_batch_size, *config.dynamic_batching.preferred_batch_size, 1
            )
        if config.max_batch_size > 1 and not config.WhichOneof("scheduling_choice"):
            config.dynamic_batching.SetInParent()
        return config

    def _finished(self, timed: Model, config: schema.Config) -> Model:
        notes = [*timed.notes, *self._notes]
        with located(self._place):
            model = tensors.with_tensors(timed, config, self._folder, self._guessed_names)
            queue, counts = settings.queue_config(config), instances.instance_counts(config)
            sequences = instances.sequence_config(config)
        for tensor, spec in zip(config.output, model.outputs, strict=True):
            if tensor.label_filename and not spec.labels:
                notes.append(
                    f"The label file '{tensor.label_filename}' is missing, so classes have no labels."
                )
        if any(group.gpus for group in config.instance_group):
            notes.append(
                "The gpus of its instance_group are not told apart: each NPU gets the same instances."
            )
        if config.sequence_batching.max_sequence_idle_microseconds > instances.MAX_IDLE_US:
            notes.append(
                f"Its sequences expire after {instances.MAX_IDLE_US // 10**6:,} s of idleness, our limit."
            )
        model = with_output_values(replace(model, notes=tuple(notes)), self._serving)
        return replace(
            model,
            queue=queue,
            instances=counts,
            on_host=self._serving.on_host,
            sequences=sequences,
            decoupled=config.model_transaction_policy.decoupled,
            responses=self._serving.responses,
            tensor_advice=self._tensor_advice,
            triton_config=schema.completed_json(config),
        )
