"""What a model configuration asks of the scheduler: versions, priorities, queue limits and batching."""

from dataclasses import replace
from typing import Any

from npu_sim.errors import InputError, require_number
from npu_sim.importers.triton.schema import Config
from npu_sim.models.model import Model, QueueConfig, QueuePolicy

MAX_PRIORITY_LEVELS = 65_536

_USED = {
    *("name", "platform", "backend", "version_policy", "max_batch_size", "default_model_filename"),
    *("input", "output", "dynamic_batching", "sequence_batching", "ensemble_scheduling", "instance_group"),
    *("model_transaction_policy", "metric_tags"),
}


def check_basics(config: Config, name: str) -> None:
    """Refuse a configuration whose name or batch limit makes no sense."""
    if config.name not in ("", name):
        raise InputError(f"name is '{config.name}', but the model's folder is '{name}'. Make them the same.")
    require_number("max_batch_size", config.max_batch_size, 0, 2**31, whole=True)


def ignored_settings(config: Config) -> list[str]:
    """The settings of a configuration that have no effect here."""
    names = [field.name for field, _ in config.ListFields() if field.name not in _USED]
    if any(group.HasField("rate_limiter") for group in config.instance_group):
        names.append("rate_limiter")
    if getattr(config.ensemble_scheduling, "max_inflight_requests", 0):
        names.append("max_inflight_requests")
    if any(tensor.is_non_linear_format_io for tensor in (*config.input, *config.output)):
        names.append("is_non_linear_format_io")
    return names


def refused_by_triton(model: Model, reason: str) -> Model:
    """The model, marked so that it loads with a warning under the NPU policies, and not at all under `triton`."""
    return replace(model, triton_refusal=reason, notes=(*model.notes, f"Triton would not load it: {reason}"))


def chosen_versions(config: Config, present: list[int]) -> list[int]:
    """Of those that have folders. Nothing is really run, so with no folder it has those that it asks for, or 1."""
    policy = config.version_policy
    kind = policy.WhichOneof("policy_choice")
    if not present:
        return sorted({version for version in policy.specific.versions if version >= 0}) or [1]
    if kind == "all":
        return present
    if kind != "specific":
        return present[-(policy.latest.num_versions or 1) :]
    chosen = [version for version in present if version in policy.specific.versions]
    if not chosen:
        raise InputError(
            f"version_policy asks for {list(policy.specific.versions)}, but the versions are {present}."
        )
    return chosen


def queue_config(config: Config) -> QueueConfig:
    """Fills in `config`'s default preferred batch size, as Triton does."""
    if not config.HasField("dynamic_batching"):
        return QueueConfig()
    batching, levels = config.dynamic_batching, config.dynamic_batching.priority_levels
    require_number("priority_levels", levels, 0, MAX_PRIORITY_LEVELS)
    if levels:
        require_number("default_priority_level", batching.default_priority_level, 1, levels)
        for level in batching.priority_queue_policy:
            require_number("A key of priority_queue_policy", level, 1, levels)
    if config.max_batch_size and not batching.preferred_batch_size:
        batching.preferred_batch_size.append(config.max_batch_size)
    for size in batching.preferred_batch_size:
        require_number("preferred_batch_size, given max_batch_size,", size, 1, config.max_batch_size)
    default = (
        _policy(batching.default_queue_policy) if batching.HasField("default_queue_policy") else QueuePolicy()
    )
    by_level = (
        {level: _policy(each) for level, each in batching.priority_queue_policy.items()} if levels else {}
    )
    return QueueConfig(
        priority_levels=levels or QueueConfig.priority_levels,
        default_priority_level=batching.default_priority_level
        if levels
        else QueueConfig.default_priority_level,
        default_policy=default,
        level_policies=by_level,
        preferred_batch_sizes=tuple(sorted(set(batching.preferred_batch_size))),
        max_queue_delay_us=batching.max_queue_delay_microseconds,
        size_is_per_level=bool(levels),
        has_own_levels=bool(levels),
        preserve_ordering=batching.preserve_ordering,
    )


def _policy(policy: Any) -> QueuePolicy:
    return QueuePolicy(
        policy.max_queue_size,
        policy.default_timeout_microseconds,
        policy.allow_timeout_override,
        delay_on_timeout=policy.timeout_action == policy.DELAY,
    )
