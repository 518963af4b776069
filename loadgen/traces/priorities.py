"""A trace's priorities, settled against each model's own levels by the engine's mapping."""

from dataclasses import replace

import numpy as np

from loadgen.traces.sources import ModelSource
from loadgen.traces.trace import Trace
from npu_sim.errors import InputError
from npu_sim.parts import PRIORITY_LEVELS, settle_priority

_NAMED = len(PRIORITY_LEVELS)


def priority_and_level(priority: int | str) -> tuple[int, int]:
    """The two columns of a trace for a name or a level. A level's name is only a guess until its model is known."""
    if isinstance(priority, str):
        return PRIORITY_LEVELS[priority], 0
    return min(priority, _NAMED), priority


def settle_priorities(trace: Trace, source: ModelSource) -> Trace:
    """The same requests, each counted under a name. One with no priority gets its model's default level."""
    priority, level = trace.priority.copy(), trace.level.copy()
    for code, model in enumerate(trace.model_names):
        facts = source.facts(model)
        numbered = (trace.model == code) & ((trace.level > 0) | (trace.priority == 0))
        for asked in np.unique(trace.level[numbered]).tolist():
            rows = numbered & (trace.level == asked)
            if asked > max(facts.priority_levels, _NAMED):
                raise InputError(
                    f"{trace.place(int(rows.argmax()), 'priority')}: model '{model}' has priority levels 1 to "
                    f"{facts.priority_levels}, not {asked}. Give one of those, or high, medium or low."
                )
            if asked > facts.priority_levels:  # so 2 or 3, which also stand for medium and low
                priority[rows], level[rows] = asked, 0
                continue
            settled, name = settle_priority(asked, facts.priority_levels, facts.default_priority_level)
            priority[rows] = PRIORITY_LEVELS[name]
            level[rows] = 0 if facts.priority_levels == _NAMED else settled  # of three, the name says it all
    return replace(trace, priority=priority, level=level)
