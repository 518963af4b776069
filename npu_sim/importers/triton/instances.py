"""A configuration's `instance_group` and `sequence_batching`."""

import math

from npu_sim.errors import InputError, require_number
from npu_sim.importers.triton.backends import TWO_CPU_INSTANCES, backend_name
from npu_sim.importers.triton.schema import Config
from npu_sim.models.serving import InstanceCounts, SequenceConfig

MAX_INSTANCES = 65_536
MAX_IDLE_US = 10**12


def instance_counts(config: Config) -> InstanceCounts:
    """Fills in each group's count, as Triton does. Every NPU gets as many as the GPU that has the most."""
    if not config.instance_group:
        return InstanceCounts()
    on_host = on_every_gpu = 0
    on_listed_gpus: dict[int, int] = {}
    for group in config.instance_group:
        is_doubled = group.kind == group.KIND_CPU and backend_name(config) in TWO_CPU_INSTANCES
        if group.count < 1:
            group.count = 2 if is_doubled else 1
        require_number("An instance_group's count", group.count, 1, MAX_INSTANCES)
        if group.passive:
            continue
        if group.kind in (group.KIND_CPU, group.KIND_MODEL):
            on_host += group.count
        elif not group.gpus:
            on_every_gpu += group.count
        else:
            for gpu in group.gpus:
                on_listed_gpus[gpu] = on_listed_gpus.get(gpu, 0) + group.count
    counts = InstanceCounts(on_every_gpu + max(on_listed_gpus.values(), default=0), on_host)
    if not counts.total(1):
        raise InputError("every instance_group is passive, so no request could run. Drop one `passive`.")
    return counts


def sequence_config(config: Config) -> SequenceConfig | None:
    """Fills in the idle time and the preferred batch size, as Triton does."""
    if not config.HasField("sequence_batching"):
        return None
    batching, max_size = config.sequence_batching, max(config.max_batch_size, 1)
    batching.max_sequence_idle_microseconds = (
        batching.max_sequence_idle_microseconds or SequenceConfig.max_idle_us
    )
    idle_us = min(batching.max_sequence_idle_microseconds, MAX_IDLE_US)
    if batching.HasField("oldest"):
        oldest = batching.oldest
        if config.max_batch_size and not oldest.preferred_batch_size:
            oldest.preferred_batch_size.append(config.max_batch_size)
        for size in oldest.preferred_batch_size:
            require_number("preferred_batch_size, given max_batch_size,", size, 1, max_size)
        slots = oldest.max_candidate_sequences if oldest.max_candidate_sequences > 0 else max_size
        sizes, delay_us = tuple(sorted(set(oldest.preferred_batch_size))), oldest.max_queue_delay_microseconds
        return SequenceConfig(slots, False, idle_us, batching.iterative_sequence, sizes, delay_us)
    direct = batching.direct
    require_number("minimum_slot_utilization", direct.minimum_slot_utilization, 0, 1)
    if not direct.minimum_slot_utilization:  # a batch then never waits
        return SequenceConfig(max_size, True, idle_us, batching.iterative_sequence)
    enough = math.ceil(round(direct.minimum_slot_utilization * max_size, 4))
    sizes = tuple(range(enough, min(max_size, enough + MAX_INSTANCES) + 1))
    return SequenceConfig(
        max_size, True, idle_us, batching.iterative_sequence, sizes, direct.max_queue_delay_microseconds
    )


def hidden_tensor_names(config: Config) -> set[str]:
    """Control and state tensors, which Triton itself gives to the model and takes from it."""
    batching = config.sequence_batching
    states = [name for state in batching.state for name in (state.input_name, state.output_name)]
    made = [name for each in config.batch_input for name in each.target_name]
    return {*(control.name for control in batching.control_input), *states, *made}
