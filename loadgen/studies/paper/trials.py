"""The simulations that a sweep spreads out: pure functions from a `Share` to plain arrays."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np

from loadgen.studies.paper.intervals import Array
from loadgen.studies.paper.workloads import BATCHES, Arrival, Recipe, draw_work, draw_workload
from npu_sim import Costs, Engine, Request, Result, SimConfig
from npu_sim.parts import (
    PAPER_MODELS,
    PRIORITY_LEVELS,
    LengthProfile,
    Model,
    builtin_models,
    parse_pauses,
    shared_costs,
)

FOLDS = 10
SHAPES = tuple(product(PAPER_MODELS, BATCHES))


@dataclass(frozen=True)
class Trial:
    """One scheduler on one kind of workload. With no recipe, the workloads are pairs of tasks."""

    config: SimConfig
    recipe: Recipe | None = Recipe()  # noqa: RUF009 (frozen)
    held_out: bool = False  # whether estimates come from length tables that never saw the task


@dataclass(frozen=True)
class Share:
    """Some of the workloads, through every trial."""

    trials: tuple[Trial, ...]
    seed: int
    first: int
    count: int


def run_share(share: Share) -> list[dict[str, Array]]:
    """For each trial, columns indexed by workload and task; for pairs, by workload, shape and task."""
    config, numbers = share.trials[0].config, range(share.first, share.first + share.count)
    costs = shared_costs(config.hardware, config.predictor)
    drawn: dict[Recipe | None, list[list[Arrival]]] = {}
    results = []
    for trial in share.trials:
        if trial.recipe not in drawn:
            drawn[trial.recipe] = (
                [draw_workload(trial.recipe, costs, share.seed, number) for number in numbers]
                if trial.recipe
                else [pair for number in numbers for pair in draw_pairs(costs, share.seed, number)]
            )
        workloads = drawn[trial.recipe]
        if trial.held_out:
            workloads = [[_held_out(task) for task in each] for each in workloads]
        # More NPUs get the same load each, from a shorter window. Two tasks meet only on one.
        npus = trial.config.npus if trial.recipe else 1
        workloads = (
            [[task._replace(cycle=task.cycle // npus) for task in each] for each in workloads]
            if npus > 1
            else workloads
        )
        columns = _measure(replace(trial.config, npus=npus), workloads)
        if trial.recipe is None:
            columns = {name: each.reshape(share.count, len(SHAPES), -1) for name, each in columns.items()}
        results.append(columns)
    return results


def draw_pairs(costs: Costs, seed: int, number: int) -> list[list[Arrival]]:
    """Each model and batch at low priority, met at a uniform point by a drawn task of high priority."""
    random = np.random.default_rng([seed, number, 1])
    pairs = []
    for name, batch in SHAPES:
        low = draw_work(name, batch, costs, random)
        high_name, high_batch = SHAPES[int(random.integers(len(SHAPES)))]
        high = draw_work(high_name, high_batch, costs, random)
        cycle = 1 + int(random.random() * (low.isolated_cycles - 1))
        pairs.append([Arrival(0, PRIORITY_LEVELS["low"], low), Arrival(cycle, PRIORITY_LEVELS["high"], high)])
    return pairs


def run_tasks(engine: Engine, arrivals: Iterable[Arrival]) -> list[Result]:
    """The result of each task, in order of arrival. The engine's own predictor gives their estimates."""
    jobs = []
    for cycle, priority, work in arrivals:
        arrival_ns = engine.config.hardware.cycles_to_ns(cycle)
        request = Request(work.model, arrival_ns, priority, work.batch, work.input_length, work.output_length)
        jobs.append(engine.accept(request))
    engine.finish()
    return [engine.result(job) for job in jobs]


def _measure(config: SimConfig, workloads: list[list[Arrival]]) -> dict[str, Array]:
    tasks: list[list[tuple[Any, ...]]] = []
    usages = []
    for arrivals in workloads:
        engine = Engine(config)
        tasks.append(
            [_figures(config, *pair) for pair in zip(arrivals, run_tasks(engine, arrivals), strict=True)]
        )
        used = [npu.usage for npu in engine.npu_reports()]
        usages.append(np.sum([(u.checkpoints, u.host_contexts, u.peak_context_bytes) for u in used], axis=0))
    model, batch, priority, weight, slowdown, *times_ns = np.moveaxis(np.array(tasks, float), -1, 0)
    times = ("arrival_ms", "isolated_ms", "predicted_ms", "wait_ms", "save_ms")
    return {
        "model": model,
        "batch": batch,
        "priority": priority,
        "weight": weight,
        "slowdown": slowdown,
        **{name: each / 1e6 for name, each in zip(times, times_ns, strict=True)},
        **dict(zip(("checkpoints", "host_contexts", "peak_bytes"), np.transpose(usages), strict=True)),
    }


def _figures(config: SimConfig, arrival: Arrival, result: Result) -> tuple[Any, ...]:
    return (
        PAPER_MODELS.index(result.model),
        result.batch,
        result.priority,
        config.weights[len(PRIORITY_LEVELS) - result.priority],
        result.latency_ns / result.isolated_ns,
        config.hardware.cycles_to_ns(arrival.cycle),
        result.isolated_ns,
        result.predicted_ns,
        result.queue_ns,
        sum(pause.saved_ns - pause.stopped_ns for pause in parse_pauses(result.pauses)),
    )


def _held_out(task: Arrival) -> Arrival:
    """The same task, to a model whose table of lengths never saw it."""
    work, profile = task.work, task.work.model.lengths
    if profile is None or not profile.has_output:
        return task
    models = held_out_models(work.model)[work.input_length // profile.bucket, work.output_length]
    # Equal observations lie in several folds; the arrival picks among them.
    return task._replace(work=replace(work, model=models[task.cycle % len(models)]))


@lru_cache(maxsize=len(builtin_models()))
def held_out_models(model: Model) -> dict[tuple[int, int], list[Model]]:
    """For each observed (input bucket, output), the model with its table fitted to the other folds."""
    assert model.lengths is not None
    pairs, bucket = model.lengths.pairs, model.lengths.bucket
    folds = (np.random.default_rng(0).permutation(len(pairs)) % FOLDS).tolist()
    fitted = [
        replace(
            model, lengths=LengthProfile((p for p, f in zip(pairs, folds, strict=True) if f != fold), bucket)
        )
        for fold in range(FOLDS)
    ]
    models = defaultdict(list)
    for (input_length, output_length), fold in zip(pairs, folds, strict=True):
        models[input_length // bucket, output_length].append(fitted[fold])
    return dict(models)
