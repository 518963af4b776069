"""The paper's workload: eight tasks, each with a uniformly drawn model, batch, priority and arrival."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from loadgen.traces.generate import PAPER_TASKS
from npu_sim import Costs, Work
from npu_sim.parts import PAPER_MODELS, PRIORITY_LEVELS, builtin_models, fill_lengths

BATCHES = (1, 4, 16)


@dataclass(frozen=True)
class Recipe:
    """The choices from which a workload is drawn.

    Tasks arrive within `window` times the sum of their isolated times. The paper gives no window.
    """

    models: tuple[str, ...] = PAPER_MODELS
    batches: tuple[int, ...] = BATCHES
    window: float = 1.0


class Arrival(NamedTuple):
    """One task of a workload: when it comes, how urgent it is and what it runs."""

    cycle: int
    priority: int
    work: Work


def draw_work(name: str, batch: int, costs: Costs, random: np.random.Generator) -> Work:
    """An observed input length, and one of the output lengths observed for it."""
    model = builtin_models()[name]
    input_draw, output_draw = random.random(2).tolist()
    if model.lengths is None:
        return costs.work(model, batch)
    return costs.work(model, batch, *fill_lengths(model.lengths, 0, 0, input_draw, output_draw))


def draw_workload(recipe: Recipe, costs: Costs, seed: int, number: int = 0) -> list[Arrival]:
    """Workload `number` of a seed, in order of arrival. Every recipe is given the same random numbers."""
    random = np.random.default_rng([seed, number])
    tasks = []
    for model_draw, batch_draw, priority_draw, arrival_draw in random.random((PAPER_TASKS, 4)).tolist():
        name = recipe.models[int(model_draw * len(recipe.models))]
        work = draw_work(name, recipe.batches[int(batch_draw * len(recipe.batches))], costs, random)
        tasks.append((arrival_draw, 1 + int(priority_draw * len(PRIORITY_LEVELS)), work))
    window_cycles = recipe.window * sum(work.isolated_cycles for _, _, work in tasks)
    arrivals = (Arrival(int(draw * window_cycles), priority, work) for draw, priority, work in tasks)
    return sorted(arrivals, key=lambda arrival: arrival.cycle)
