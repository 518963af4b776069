"""Whether an ensemble's steps fit together. Each message names the step and the tensor.

A fault that leaves nothing to run is raised. The others are Triton's reasons to refuse it, and are yielded.
"""

from collections.abc import Iterator, Sequence
from graphlib import CycleError, TopologicalSorter

from npu_sim.errors import InputError
from npu_sim.importers.triton.schema import Config
from npu_sim.models.model import Model, Step, TensorSpec
from npu_sim.models.shapes import dims_agree, full_dims, spell


def in_running_order(name: str, inputs: Sequence[str], steps: Sequence[Step]) -> list[Step]:
    """The steps, each after those that write its inputs, and otherwise as the configuration lists them."""
    writers = {tensor: step for step in steps for tensor in step.outputs.values()}
    needs: dict[Step, list[Step]] = {}
    for step in steps:
        wanted = [tensor for tensor in step.inputs.values() if tensor not in inputs]
        for tensor in wanted:
            if tensor not in writers:
                raise InputError(
                    f"in ensemble {name}, step '{step.name}' reads the tensor '{tensor}', which is not an input "
                    "and which no step writes. Check the step's input_map."
                )
        needs[step] = [writers[tensor] for tensor in wanted]
    sorter, ordered = TopologicalSorter(needs), []
    try:
        sorter.prepare()
    except CycleError as error:
        writer, reader = error.args[1][:2]
        tensor = next(each for each in reader.inputs.values() if writers.get(each) is writer)
        raise InputError(
            f"in ensemble {name}, step '{reader.name}' waits for the tensor '{tensor}' of step '{writer.name}', "
            "which waits for it in turn, so an output is not written. Break the cycle."
        ) from None
    while sorter.is_active():
        ready = sorted(sorter.get_ready(), key=steps.index)
        ordered += ready
        sorter.done(*ready)
    return ordered


def configuration_refusals(config: Config) -> Iterator[str]:
    """Those that need only the ensemble's own configuration."""
    name, steps = config.name, config.ensemble_scheduling.step
    for setting in ("backend", "instance_group", "model_warmup"):
        if getattr(config, setting):
            yield f"{setting.replace('_', ' ')} should not be specified for ensemble '{name}'. Drop {setting}."
    if config.HasField("optimization"):
        yield f"optimization should not be specified for ensemble '{name}'. Drop it."
    writers: dict[str, str] = {}
    for step in steps:
        for tensor in sorted(step.output_map.values()):
            if tensor in writers:
                yield (
                    f"ensemble tensor '{tensor}' can appear in an output map only once for ensemble '{name}', "
                    f"but steps '{writers[tensor]}' and '{step.model_name}' both write it."
                )
            writers[tensor] = step.model_name
    read = {tensor for step in steps for tensor in step.input_map.values()}
    outputs = [tensor.name for tensor in config.output]
    for tensor in config.input:
        if tensor.name not in read:
            yield f"ensemble input '{tensor.name}' for ensemble '{name}' is not used: no step reads it."
    for output in outputs:
        if output not in writers:
            yield f"ensemble output '{output}' for ensemble '{name}' is not used: no step writes it."
    for written, writer in writers.items():
        if written not in read and written not in outputs:
            yield f"ensemble tensor '{written}' is unused in ensemble '{name}': step '{writer}' writes it for nobody."


def fit_refusals(ensemble: Model, steps: Sequence[Step]) -> Iterator[str]:
    """Those that come of the steps' own tensors and batch sizes."""
    opening = f"in ensemble {ensemble.name},"
    seen = {spec.name: (ensemble, spec) for spec in (*ensemble.inputs, *ensemble.outputs)}
    for step in steps:
        model = step.model
        if 0 < model.max_batch_size < ensemble.max_batch_size:
            yield (
                f"ensemble {ensemble.name} allows maximum batch size {ensemble.max_batch_size}, but it contains "
                f"model {model.name} which only allows maximum batch size to be {model.max_batch_size}."
            )
        for spec in model.inputs:
            if spec.name not in step.inputs and not spec.optional:
                yield f"{opening} input {spec.name} in model {model.name} is not mapped to any ensemble tensors."
        for way, specs, names in (("to", model.inputs, step.inputs), ("from", model.outputs, step.outputs)):
            by_name, kind = {spec.name: spec for spec in specs}, "input" if way == "to" else "output"
            for own, tensor in names.items():
                if own not in by_name:
                    yield (
                        f"{opening} ensemble tensor {tensor} is mapped {way} non-existing {kind} {own} "
                        f"in model {model.name}."
                    )
                elif not by_name[own].is_guessed:
                    other = seen.setdefault(tensor, (model, by_name[own]))
                    for conflict in _conflicts(*other, model, by_name[own]):
                        yield f"{opening} ensemble tensor {tensor}: {conflict}"
    yield from _joined_streams(ensemble, steps)


def _conflicts(first: Model, first_spec: TensorSpec, second: Model, second_spec: TensorSpec) -> Iterator[str]:
    def inferred(first_text: str, second_text: str) -> str:
        return (
            f"{first_text} is inferred from model {first.name} "
            f"while {second_text} is inferred from model {second.name}."
        )

    if first_spec.datatype != second_spec.datatype:
        names = [f"TYPE_{spec.datatype.replace('BYTES', 'STRING')}" for spec in (first_spec, second_spec)]
        yield f"inconsistent data type: {inferred(*names)}"
    whole = full_dims(first, first_spec), full_dims(second, second_spec)
    if not dims_agree(first_spec.dims, second_spec.dims) and not dims_agree(*whole):
        yield f"inconsistent shape: {inferred(*map(spell, whole))}"


def _joined_streams(ensemble: Model, steps: Sequence[Step]) -> Iterator[str]:
    """Each tensor comes from the latest decoupled step before it, or from none. A step takes only one kind."""
    origins: dict[str, Step | None] = {}
    for step in steps:
        fed = {origins.get(tensor): tensor for tensor in step.inputs.values()}
        if len(fed) > 1:
            first, second, *_ = fed.values()
            yield (
                f"in ensemble {ensemble.name}, step '{step.name}' receives inputs originated from different "
                f"decoupled models: the tensors '{first}' and '{second}'."
            )
        for tensor in step.outputs.values():
            origins[tensor] = step if step.model.decoupled else next(iter(fed), None)
    streams = {origins.get(spec.name): spec.name for spec in ensemble.outputs}
    if len(streams) > 1:
        first, second, *_ = streams.values()
        yield (
            f"in ensemble {ensemble.name}, the outputs '{first}' and '{second}' originate from different "
            "decoupled models."
        )
