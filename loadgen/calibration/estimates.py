"""Turns a probe's samples into execution times and an overhead."""

import statistics
from collections.abc import Mapping, Sequence
from typing import Any

from loadgen.calibration.idle import IdleProbe, Sample
from loadgen.calibration.served import ServedModel
from loadgen.calibration.timing import Size

Times = dict[Size, list[float]]
"""Single executions' times in ms."""


def has_counters(probe: IdleProbe) -> bool:
    """Whether the server's statistics cover the model."""
    return any(probe.model.name in sample.gains for sample in probe.samples)


def undisturbed(probe: IdleProbe) -> list[Sample]:
    """The samples during which the model answered no other request."""
    name = probe.model.name
    return [each for each in probe.samples if name not in each.gains or each.gains[name].requests <= 1]


def execution_times(probe: IdleProbe) -> Times:
    """A model's times, from the statistics or else the client's clock.

    Samples that met other traffic count only for a size that has no others.
    """
    model, alone, mixed = probe.model, Times(), Times()
    counted = has_counters(probe)
    for sample in probe.samples:
        batch = sample.size[0]
        if not counted:
            outside_ms = probe.empty_round_trip_ms + _delay_ms(model, batch)
            alone.setdefault(sample.size, []).append(max(sample.round_trip_ms - outside_ms, 0.001))
        elif model.name in sample.gains:
            gain = sample.gains[model.name]
            if gain.requests == gain.executions == 1:
                [(_, time_ms)] = gain.batches.values()
                alone.setdefault(sample.size, []).append(max(time_ms, 0.001))
            elif batch in gain.batches:
                count, time_ms = gain.batches[batch]
                mixed.setdefault(sample.size, []).append(max(time_ms / count, 0.001))
    return mixed | alone


def step_times(probe: IdleProbe, step: str) -> Times:
    """A step's times by batch size, from its counters around requests to its ensemble."""
    times = Times()
    for sample in probe.samples:
        batches = sample.gains[step].batches if step in sample.gains else {}
        for batch, (count, time_ms) in batches.items():
            times.setdefault((batch, 0), []).append(max(time_ms / count, 0.001))
    return times


def overhead_ms(probe: IdleProbe, gaps_ms: Mapping[str, float]) -> float:
    """The median part of a round trip that is neither an execution nor a wait in a queue, at the least batch.

    `gaps_ms` are what the twin adds to the executions of an ensemble's steps.
    """
    samples = undisturbed(probe) or probe.samples
    least = min(sample.size[0] for sample in samples)
    models = {model.name: model for model in probe.reached}
    rests = [
        sample.round_trip_ms - _inside_ms(probe.model, sample, models, gaps_ms)
        for sample in samples
        if sample.size[0] == least and models.keys() <= sample.gains.keys()
    ]
    return max(statistics.median(rests), 0.0) if rests else probe.empty_round_trip_ms


def _inside_ms(
    model: ServedModel, sample: Sample, models: dict[str, ServedModel], gaps_ms: Mapping[str, float]
) -> float:
    """The time that the twin will itself spend on a request: for an ensemble, along its critical path."""
    if model.steps:
        known = [step for step in model.steps if step["model_name"] in models]
        times_ms = [_inside_ms(models[step["model_name"]], sample, models, gaps_ms) for step in known]
        return _critical_path_ms(known, times_ms)
    gain = sample.gains[model.name]
    # A lone request's queue time, beyond the batcher's delay, is a hand-over that the twin does not make.
    queue_ms = min(gain.queue_ms, model.queue_delay_ms) if gain.requests == 1 else gain.queue_ms
    return (queue_ms + gain.compute_ms) / max(gain.requests, 1) + gaps_ms.get(model.name, 0.0)


def _critical_path_ms(steps: Sequence[dict[str, Any]], times_ms: Sequence[float]) -> float:
    ready_ms: dict[str, float] = {}
    for _ in steps:  # steps may be listed in any order, and each pass settles at least one more
        for step, time_ms in zip(steps, times_ms, strict=True):
            start_ms = max(
                (ready_ms.get(each, 0.0) for each in step.get("input_map", {}).values()), default=0.0
            )
            ready_ms |= dict.fromkeys(step.get("output_map", {}).values(), start_ms + time_ms)
    return max(ready_ms.values(), default=0.0)


def _delay_ms(model: ServedModel, batch: int) -> float:
    preferred = map(int, (model.batcher or {}).get("preferred_batch_size", ()))
    return 0.0 if batch >= model.max_batch or batch in preferred else model.queue_delay_ms
