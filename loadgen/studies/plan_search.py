"""The search behind a plan: which simulations to run next, for each scheduler and seed."""

import math
import statistics
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from loadgen.records.verdict import judge, parse_requirement
from loadgen.runs.run import Run
from loadgen.runs.simulate import simulate_workload
from loadgen.studies.search import first_passing, next_probe
from loadgen.studies.sweep import Sweep
from loadgen.traces.sources import LocalModels
from loadgen.traces.workload import Workload
from npu_sim import SimConfig
from npu_sim.parts import Model, scheduler_label

LOAD_STEPS, STEPS_IN_FULL_LOAD = 400, 100

Verdict = dict[str, Any]

# Student's t at 97.5%, for 1 to 10 degrees of freedom.
_T = (12.71, 4.30, 3.18, 2.78, 2.57, 2.45, 2.36, 2.31, 2.26, 2.23)


@dataclass(frozen=True)
class Question:
    """What a plan is asked to find, and for which requests and schedulers.

    There is a workload for each seed. With `npus` the load is sought; without, the number of NPUs.

    Either is searched as a *step* from 1 up, where a higher step is easier: more NPUs, or less load.
    """

    workloads: Sequence[Workload]
    configs: Sequence[SimConfig]
    models: Mapping[str, Model]
    requirements: Sequence[str]
    npus: int | None
    max_npus: int

    @property
    def last_step(self) -> int:
        """The easiest step that may be tried."""
        return LOAD_STEPS if self.npus else self.max_npus

    @property
    def first_guess(self) -> int:
        """The step at which the NPUs would be just full."""
        if self.npus:
            return LOAD_STEPS + 1 - STEPS_IN_FULL_LOAD
        trace, on_npus = self.workloads[0].trace, [pool for pool in self.workloads[0].pools if pool.per_npu]
        loads = [pool.load(trace.span_s, 1) for pool in on_npus] if trace.span_s else []
        return min(math.ceil(max(loads, default=0) or 1), len(trace))

    def under(self, config: SimConfig, workload: Workload, npus: int) -> Workload:
        """A workload with the times and the pools that it has under one of the schedulers, on so many NPUs."""
        return workload.timed_by(LocalModels(self.models, replace(config, npus=npus)))

    def value(self, step: int) -> float:
        """The load or the number of NPUs that a step stands for."""
        return (LOAD_STEPS + 1 - step) / STEPS_IN_FULL_LOAD if self.npus else step


class Probe(NamedTuple):
    """One simulation of a search, with all that a worker needs."""

    workload: Workload
    config: SimConfig
    models: Mapping[str, Model]
    requirements: Sequence[str]
    load: float | None


def run_probe(probe: Probe) -> dict[str, Any]:
    """Simulate a probe, and give its verdict and what went beyond the measurements."""
    workload = probe.workload.at_load(probe.load, probe.config.npus) if probe.load else probe.workload
    run = simulate_workload(workload, probe.config, probe.models)
    return {"verdict": judge(run, probe.requirements), "beyond_measured": dict(run.beyond_measured)}


@dataclass
class Answer:
    """One scheduler's search: for each seed, the verdict at each step tried."""

    config: SimConfig
    verdicts: list[dict[int, Verdict]] = field(default_factory=list)
    beyond_measured: dict[int, dict[str, int]] = field(default_factory=dict)  # by step: the most of any seed

    @property
    def name(self) -> str:
        """The scheduler's name in tables and legends."""
        return scheduler_label(self.config.policy_name, self.config.mechanism)

    def passes(self, seed: int) -> dict[int, bool]:
        """Whether a seed passed, at each step that it has tried."""
        return {step: verdict["passed"] for step, verdict in self.verdicts[seed].items()}

    @property
    def step_by_seed(self) -> list[int | None]:
        """Each seed's own answer: the hardest step that it passed, or None."""
        return [first_passing(self.passes(seed)) for seed in range(len(self.verdicts))]

    @property
    def step(self) -> int | None:
        """The hardest step at which every seed was run, and passed."""
        steps = [
            step
            for step in self.verdicts[0]
            if all(self.passes(s).get(step) for s in range(len(self.verdicts)))
        ]
        return min(steps, default=None)

    def wanted(self, question: Question) -> list[tuple[int, int]]:
        """The (seed, step) pairs to run next: each seed's own search, then all seeds at the answer."""
        seeds = range(len(self.verdicts))
        own = [
            (seed, next_probe(self.passes(seed), question.first_guess, question.last_step)) for seed in seeds
        ]
        searching = [(seed, step) for seed, step in own if step is not None]
        if searching:
            return searching
        if None in self.step_by_seed:
            return []
        # Queues are not quite monotonic: a seed may fail at a step above its own first pass.
        for step in range(max(filter(None, self.step_by_seed)), question.last_step + 1):
            if all(self.passes(seed).get(step, True) for seed in seeds):
                return [(seed, step) for seed in seeds if step not in self.verdicts[seed]]
        return []


def out_of_reach(question: Question) -> list[str]:
    """Requirements that fail even if no request ever waits, so that no capacity can meet them."""
    # An ensemble's isolated time depends on the pools, and falls while its branches can find more NPUs.
    kinds = {config.as_triton: config for config in question.configs}
    reasons = [_out_of_reach_under(question, config) for config in kinds.values()]
    return list(dict.fromkeys(text for each in reasons for text in each)) if all(reasons) else []


def _out_of_reach_under(question: Question, config: SimConfig) -> list[str]:
    reasons: dict[str, str] = {}
    for drawn in question.workloads:
        workload = question.under(config, drawn, question.npus or question.max_npus)
        run, zeros = Run.unsent(workload, config.to_json()), np.zeros(len(workload.trace), np.int64)
        trace, least_ns, luck = workload.trace, workload.isolated_ns, ""
        if trace.has_time_draws:
            factors = np.array([_least_factor(question.models[name]) for name in trace.model_names])
            least_ns = np.maximum(least_ns * factors[trace.model], 1).astype(np.int64)
            luck = " and each takes the least time of its spread"
        run.columns |= {"status": zeros, "latency_ns": least_ns}
        if workload.streams:
            run.columns["first_response_ns"] = zeros  # only a simulation can tell how soon it comes
        verdict = judge(run, question.requirements)
        for result in verdict["requirements"] if verdict else ():
            text, shown = result["requirement"], result["shown"]
            rule = parse_requirement(text)
            waiting_can_help = rule.figure == "fairness" or rule.asks_for_worse
            if result["measured"] is None:
                reasons.setdefault(text, f"{text} has no data in this trace.")
            elif not result["passed"] and not waiting_can_help:
                reasons.setdefault(
                    text, f"No capacity can meet {text}: even if no request waits{luck}, it is {shown}."
                )
    return list(reasons.values())


def _least_factor(model: Model) -> float:
    """No request takes less than this share of its isolated time."""
    return min([1.0, *model.spread[:1], *(_least_factor(step.model) for step in model.steps)])


def search(question: Question, sweep: Sweep, progress: Callable[[int], object]) -> list[Answer]:
    """Search for every scheduler's answer, in rounds of probes that can run at once."""
    answers = [Answer(config, [{} for _ in question.workloads]) for config in question.configs]
    while True:
        wanted = [(answer, *pair) for answer in answers for pair in answer.wanted(question)]
        if not wanted:
            return answers
        probes = [
            Probe(
                question.workloads[seed],
                replace(answer.config, npus=question.npus or step),
                question.models,
                question.requirements,
                question.value(step) if question.npus else None,
            )
            for answer, seed, step in wanted
        ]
        for (answer, seed, step), found in zip(wanted, sweep.map(run_probe, probes, progress), strict=True):
            answer.verdicts[seed][step] = found["verdict"]
            earlier = Counter(answer.beyond_measured.get(step))
            answer.beyond_measured[step] = earlier | Counter(found["beyond_measured"])


def mean_interval(values: Sequence[float]) -> tuple[float, float] | None:
    """The 95% interval of the mean over seeds, by Student's t."""
    if len(values) < 2:
        return None
    degrees = len(values) - 1
    t = _T[degrees - 1] if degrees <= len(_T) else 1.96 + 2.6 / degrees
    mean, margin = statistics.fmean(values), t * statistics.stdev(values) / math.sqrt(len(values))
    return max(mean - margin, 0), mean + margin
