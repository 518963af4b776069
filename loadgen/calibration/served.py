"""A server's models as it describes them: their tensors, versions and configurations."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from loadgen.remote.other_server import MeasuredModels
from loadgen.remote.payloads import Signature
from loadgen.remote.server import Server, model_path, priority_levels
from npu_sim.errors import InputError, require_known

ASSUMED_MAX_BATCH = 32
_LONGEST_NAME_BYTES = 255


class UnmeasurableError(InputError):
    """Why one model cannot be measured. The others still can."""


@dataclass(frozen=True)
class ServedModel:
    """One model of a server. Without `has_config`, its `config` is made from its metadata."""

    name: str
    inputs: list[dict[str, Any]]
    versions: list[int]
    config: dict[str, Any]
    has_config: bool

    @property
    def max_batch(self) -> int:
        """0 if its tensors have no batch axis."""
        return int(self.config.get("max_batch_size", 0))

    @property
    def steps(self) -> list[dict[str, Any]]:
        """An ensemble's steps, as configured."""
        return list((self.config.get("ensemble_scheduling") or {}).get("step", ()))

    @property
    def batcher(self) -> dict[str, Any] | None:
        """Its `dynamic_batching`."""
        return self.config.get("dynamic_batching")

    @property
    def queue_delay_ms(self) -> float:
        """How long its batcher may hold a request back."""
        sequences = self.config.get("sequence_batching") or {}
        batcher = self.batcher or sequences.get("oldest") or sequences.get("direct") or {}
        return int(batcher.get("max_queue_delay_microseconds", 0)) / 1000

    @property
    def full_batch(self) -> int:
        """The size of batch that its dynamic batcher sends at once."""
        return max(map(int, (self.batcher or {}).get("preferred_batch_size") or [max(self.max_batch, 1)]))

    @property
    def on_gpu(self) -> bool:
        """Whether any of its instances is on a GPU."""
        return any(group.get("kind") == "KIND_GPU" for group in self.config.get("instance_group", ()))

    @property
    def queue_limit(self) -> int:
        """How many requests of the default priority may wait; 0 for any number."""
        batcher = self.batcher or {}
        own = (batcher.get("priority_queue_policy") or {}).get(str(batcher.get("default_priority_level")))
        return int((own or batcher.get("default_queue_policy") or {}).get("max_queue_size", 0))

    @property
    def instances(self) -> int:
        """How many executions its configuration allows at once."""
        groups = [group for group in self.config.get("instance_group", ()) if not group.get("passive")]
        return sum(int(group.get("count") or 1) * len(group.get("gpus") or [0]) for group in groups) or 1

    @property
    def decoupled(self) -> bool:
        """Whether it answers with a stream."""
        return bool((self.config.get("model_transaction_policy") or {}).get("decoupled"))

    @property
    def signature(self) -> Signature:
        """Its required inputs. The first open axis of each is its length."""
        optional = {tensor["name"] for tensor in self.config.get("input", ()) if tensor.get("optional")}
        inputs = [tensor for tensor in self.inputs if tensor["name"] not in optional] or self.inputs
        dims = {tensor["name"]: tensor["shape"][1 if self.max_batch else 0 :] for tensor in inputs}
        axes = {name: sizes.index(-1) for name, sizes in dims.items() if -1 in sizes}
        return Signature(inputs, self.max_batch > 0, axes, *priority_levels(self.batcher or {}))


def read_models(
    server: Server, wanted: Sequence[str] | None, skip: Callable[[str, str], None]
) -> dict[str, ServedModel]:
    """The wanted models, or all, with every step before its ensemble. `skip` hears a name and a reason."""
    listed = MeasuredModels(server, wanted or ()).names
    if not listed:
        raise InputError(f"{server.url} lists no model that is ready. Load one, or name it with --models.")
    require_known("model", wanted or (), listed)
    models: dict[str, ServedModel] = {}
    seen: set[str] = set()

    def add(name: str) -> None:
        if name in seen:
            return
        seen.add(name)
        try:
            model = read_model(server, name)
        except InputError as error:
            skip(name, str(error))
            return
        for step in model.steps:
            add(step["model_name"])
        models[name] = model

    for name in wanted or listed:
        add(str(name))
    return models


def with_steps(name: str, models: dict[str, ServedModel]) -> list[ServedModel]:
    """A model, then every model that a request to it reaches."""
    names = [name]
    for each in names:
        steps = dict.fromkeys(step["model_name"] for step in models[each].steps)
        names += [step for step in steps if step in models and step not in names]
    return [models[each] for each in names]


def read_model(server: Server, name: str) -> ServedModel:
    """One model, from its metadata and, where the server has that route, its configuration."""
    is_plain = name.isprintable() and not name.startswith(".") and not set(name) & set("/\\")
    if not is_plain or not 0 < len(name.encode()) <= _LONGEST_NAME_BYTES:
        raise UnmeasurableError("its name cannot be that of a folder. Rename it on the server.")
    metadata = server.call(model_path(name))
    config = server.call_if_offered(f"{model_path(name)}/config")
    try:
        inputs, outputs = (
            [
                {"name": str(each["name"]), "datatype": each["datatype"], "shape": [*map(int, each["shape"])]}
                for each in metadata.get(side) or ()
            ]
            for side in ("inputs", "outputs")
        )
        versions = [int(each) for each in metadata.get("versions") or () if str(each).isdecimal()]
        has_config = isinstance(config, dict) and bool(config.get("input"))
        config = config if has_config else _config_from_metadata(inputs, outputs)
        model = ServedModel(name, inputs, sorted(versions) or [1], config, has_config)
        if model.signature.inputs and all(isinstance(step["model_name"], str) for step in model.steps):
            return model
    except (AttributeError, KeyError, TypeError, ValueError):
        raise UnmeasurableError("its metadata or configuration is not in the v2 protocol's form.") from None
    raise UnmeasurableError("its metadata lists no inputs. Declare them on the server.")


def tensor_config(tensor: dict[str, Any], batches: bool) -> dict[str, Any]:
    """A tensor of the metadata, as a configuration spells it."""
    return {
        "name": tensor["name"],
        "data_type": "TYPE_" + tensor["datatype"].replace("BYTES", "STRING"),
        "dims": tensor["shape"][1 if batches else 0 :] or [1],
    }


def _config_from_metadata(inputs: list[dict[str, Any]], outputs: list[dict[str, Any]]) -> dict[str, Any]:
    batches = all(len(each["shape"]) > 1 and each["shape"][0] == -1 for each in inputs + outputs)
    return {
        "max_batch_size": ASSUMED_MAX_BATCH if batches else 0,
        "input": [tensor_config(each, batches) for each in inputs],
        "output": [tensor_config(each, batches) for each in outputs],
    }
