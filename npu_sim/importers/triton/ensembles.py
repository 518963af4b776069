"""Links an ensemble's configuration to the models of its steps."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

from npu_sim.errors import InputError
from npu_sim.files.text import located
from npu_sim.importers.model_folder import ModelFolder
from npu_sim.importers.output_values import with_output_values
from npu_sim.importers.serving_toml import ServingSettings
from npu_sim.importers.triton import ensemble_checks, schema, settings, tensors
from npu_sim.models.model import MAX_ENSEMBLE_DEPTH, Ensemble, Model, QueueConfig, Step, TensorSpec

MAX_STEPS = 1000  # with nested ensembles written out

FindVersions = Callable[[str], Sequence[Model]]
"""Gives the served versions of a step's model, lowest first, or raises InputError."""


def is_ensemble(config: schema.Config) -> bool:
    """Whether a configuration is an ensemble's."""
    return bool(config.HasField("ensemble_scheduling") or config.platform == "ensemble")


def step_names(config: schema.Config) -> list[str]:
    """The models that an ensemble's steps name, each once."""
    return list(dict.fromkeys(step.model_name for step in config.ensemble_scheduling.step))


def check_alone(config: schema.Config) -> str:
    """Raise for what is wrong whatever the steps' models are. Returns Triton's first such refusal, if any."""
    _check_step_count(config)
    stand_in = [Model(config.name, Ensemble(()))]
    steps = _steps(config, lambda _name: stand_in, [])
    ensemble_checks.in_running_order(config.name, [tensor.name for tensor in config.input], steps)
    return next(ensemble_checks.configuration_refusals(config), "")


def linked_ensemble(
    folder: ModelFolder,
    config: schema.Config,
    serving: ServingSettings,
    find_versions: FindVersions,
    place: object,
) -> Model:
    """The ensemble, over its steps as they are served now."""
    refusals = list(ensemble_checks.configuration_refusals(config))
    notes = [f"{name} in its configuration is ignored." for name in settings.ignored_settings(config)]
    if serving.gives_timing or serving.on_host or serving.responses is not None:
        notes.append(
            "Its npu.toml sets a timing, device or responses, which are ignored: its steps have their own."
        )
    with located(place):
        _check_step_count(config)
    listed = _steps(config, find_versions, refusals)
    with located(place):
        steps = ensemble_checks.in_running_order(
            config.name, [tensor.name for tensor in config.input], listed
        )
        _check_size(config.name, steps)
        own = _ensemble(folder, config, steps)
    own = with_output_values(own, serving)
    own = replace(
        own,
        triton_config=schema.completed_json(config),
        notes=(*own.notes, *notes),
        overhead_ms=serving.overhead_ms,
    )

    refused_steps = [step.model for step in steps if step.model.triton_refusal]
    triton_steps = tuple(replace(step, model=step.model.as_triton or step.model) for step in steps)
    refusals += ensemble_checks.fit_refusals(own, triton_steps)
    if refusals:
        return settings.refused_by_triton(own, refusals[0])
    if refused_steps:
        step_refusal = f"its step '{refused_steps[0].name}' would not load: {refused_steps[0].triton_refusal}"
        return replace(own, triton_refusal=step_refusal)
    if any(step.model.as_triton for step in steps):
        return replace(own, as_triton=replace(own, timing=Ensemble(triton_steps)))
    return own


def _steps(config: schema.Config, find_versions: FindVersions, refusals: list[str]) -> list[Step]:
    steps, uses = [], Counter[str]()
    for step in config.ensemble_scheduling.step:
        name, versions = step.model_name, find_versions(step.model_name)
        model = next((each for each in versions if each.version == step.model_version), versions[-1])
        if step.model_version not in (-1, model.version) and model.has_version_folder:
            refusals.append(
                f"ensemble '{config.name}' depends on '{name}' whose required version {step.model_version} "
                "is not loaded. Give model_version -1 for the latest."
            )
        uses[name] += 1
        unique_name = name if uses[name] == 1 else f"{name}#{uses[name]}"
        steps.append(
            Step(
                unique_name,
                model,
                dict(sorted(step.input_map.items())),
                dict(sorted(step.output_map.items())),
            )
        )
    return steps


def _check_step_count(config: schema.Config) -> None:
    if not config.ensemble_scheduling.step:
        raise InputError(f"must specify 'step' for ensemble '{config.name}'. Add one to ensemble_scheduling.")
    if len(config.ensemble_scheduling.step) > MAX_STEPS:
        raise _too_many_steps(config.name)


def _check_size(name: str, steps: Sequence[Step]) -> None:
    layer, count, depth = list(steps), 0, 0
    while layer:
        count, depth = count + len(layer), depth + 1
        if count > MAX_STEPS:
            raise _too_many_steps(name)
        if depth > MAX_ENSEMBLE_DEPTH:
            raise InputError(
                f"ensemble '{name}' nests more than {MAX_ENSEMBLE_DEPTH} deep. Write the inner ones' steps out."
            )
        layer = [inner for step in layer for inner in step.model.steps]


def _too_many_steps(name: str) -> InputError:
    return InputError(f"ensemble '{name}' has over {MAX_STEPS:,} steps, counting nested ones. Split it.")


def _ensemble(folder: ModelFolder, config: schema.Config, steps: list[Step]) -> Model:
    """It has the lengths of its first step that has any, and the priority levels of the step with the most."""
    models = [step.model for step in steps]
    config.model_transaction_policy.decoupled = decoupled = any(model.decoupled for model in models)
    profiles = [model.lengths for model in models if model.lengths is not None]
    queues = [model.queue for model in models if model.queue.has_own_levels]
    levels = max(queues, key=lambda queue: queue.priority_levels, default=QueueConfig())
    ensemble = Model(
        config.name,
        Ensemble(tuple(steps)),
        inputs=(),
        outputs=(),
        lengths=next((each for each in profiles if each.has_output), profiles[0] if profiles else None),
        max_input_length=min(model.max_input_length for model in models),
        queue=QueueConfig(levels.priority_levels, levels.default_priority_level, has_own_levels=bool(queues)),
        decoupled=decoupled,
    )
    ensemble = tensors.with_tensors(ensemble, config, folder)
    return replace(ensemble, outputs=tuple(_as_its_step_has_it(spec, steps) for spec in ensemble.outputs))


def _as_its_step_has_it(spec: TensorSpec, steps: Sequence[Step]) -> TensorSpec:
    """An output has the labels and values of the step that writes it. An echo is traced back through the steps."""
    for step in steps:
        for own in step.model.outputs:
            if step.outputs.get(own.name) != spec.name or own.datatype != spec.datatype:
                continue
            spec = replace(spec, labels=spec.labels or own.labels)
            if own.values is None or not own.values.echo:
                return replace(spec, values=own.values)
            echoed = step.inputs.get(own.values.echo, "")
            if not any(echoed in each.outputs.values() for each in steps):
                return replace(spec, values=replace(own.values, echo=echoed) if echoed else None)
            return replace(spec, values=_as_its_step_has_it(replace(spec, name=echoed), steps).values)
    return spec
