"""Which trials the evaluation runs, and their results."""

from dataclasses import dataclass, replace
from typing import Any

from loadgen.studies.paper.intervals import Array, Bootstrap, Columns
from loadgen.studies.paper.trials import Share, Trial
from loadgen.studies.paper.workloads import BATCHES, Recipe
from npu_sim import SimConfig
from npu_sim.parts import PAPER_CNNS, PAPER_RNNS, PREDICTORS, scheduler_label

PREEMPTIVE_POLICIES = ("hpf", "token", "sjf", "prema")
PREEMPTIVE_MECHANISMS = ("checkpoint", "dynamic", "kill", "dynamic-kill")
WORKLOADS_PER_SHARE = 20


def label(config: SimConfig) -> str:
    return scheduler_label(config.policy_name, config.mechanism)


def baseline(trial: Trial) -> Trial:
    """Non-preemptive FCFS on the same workloads, with the same weights for fairness."""
    return Trial(replace(trial.config, policy="fcfs", mechanism="drain"), trial.recipe)


@dataclass(frozen=True)
class Design:
    """`config` is the scheduler under test. The others take all but policy and mechanism from it."""

    config: SimConfig
    workloads: int
    seed: int

    def trial(self, **changes: Any) -> Trial:
        return Trial(replace(self.config, **changes))

    def schedulers(self) -> list[Trial]:
        trials = [self.trial(policy=policy, mechanism="drain") for policy in ("fcfs", "rrb")]
        for policy in PREEMPTIVE_POLICIES:
            trials += [
                self.trial(policy=policy, mechanism=each) for each in ("drain", *PREEMPTIVE_MECHANISMS)
            ]
        # A user's policy meets kill only on request: one that slices time would never finish a task.
        trials += [self.trial(mechanism=each) for each in ("drain", "checkpoint", "dynamic")]
        return list(dict.fromkeys([*trials, self.trial()]))

    def pairs(self) -> dict[str, Trial]:
        return {
            mechanism: Trial(replace(self.config, policy="hpf", mechanism=mechanism), None)
            for mechanism in ("drain", "checkpoint", "kill")
        }

    def tails(self) -> list[Trial]:
        named = (("fcfs", "drain"), ("sjf", "checkpoint"), ("prema", "dynamic"))
        configs = [replace(self.config, policy=policy, mechanism=mechanism) for policy, mechanism in named]
        return [Trial(config, Recipe(batches=(1,))) for config in dict.fromkeys([*configs, self.config])]

    def predictors(self) -> dict[str, Trial]:
        return {name: replace(self.trial(predictor=name), held_out=True) for name in PREDICTORS}

    def sensitivity(self) -> dict[tuple[str, str], Trial]:
        config = self.config
        return {
            **{("batch", str(size)): Trial(config, Recipe(batches=(size,))) for size in BATCHES},
            **{("period_ms", f"{ms:g}"): self.trial(period_ms=ms) for ms in (0.05, 0.25, 1, 4)},
            **{("weights", f"1,{w},{w * w}"): self.trial(weights=(1, w, w * w)) for w in (2, 3, 5)},
            ("mix", "CNN only"): Trial(config, Recipe(PAPER_CNNS)),
            ("mix", "RNN only"): Trial(config, Recipe(PAPER_RNNS)),
            **{("window", f"{x:g}"): Trial(config, Recipe(window=x)) for x in (0, 0.25, 0.5, 1, 2, 4)},
        }

    def memories(self) -> list[Trial]:
        hardware = self.config.hardware
        sizes_gb = dict.fromkeys((hardware.memory_gb, 8 / 1024, 1 / 1024, 0))
        return [self.trial(hardware=replace(hardware, memory_gb=size)) for size in sizes_gb]

    def trials(self) -> tuple[Trial, ...]:
        """Each once. The first is the scheduler under test, whose hardware prices the workloads."""
        compared = [self.trial(), Trial(self.config, None), *self.sensitivity().values()]
        trials = [*compared, *map(baseline, compared), *self.schedulers(), *self.pairs().values()]
        return tuple(dict.fromkeys([*trials, *self.tails(), *self.predictors().values(), *self.memories()]))

    def shares(self) -> list[Share]:
        trials, size = self.trials(), WORKLOADS_PER_SHARE
        firsts = range(0, self.workloads, size)
        return [Share(trials, self.seed, first, min(size, self.workloads - first)) for first in firsts]


@dataclass(frozen=True)
class Results:
    design: Design
    runs: dict[Trial, Columns]
    bootstrap: Bootstrap

    def gains(self, trial: Trial, chosen: Array | bool = True) -> dict[str, Array]:
        return self.bootstrap.gains(self.runs[trial], self.runs[baseline(trial)], chosen)

    def violation_rate(self, trial: Trial, factor: float) -> Array:
        return self.bootstrap.mean(self.runs[trial]["slowdown"] > factor)
