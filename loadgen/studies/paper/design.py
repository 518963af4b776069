"""Which trials the evaluation runs, and their results."""

from dataclasses import dataclass, replace
from typing import Any

from loadgen.studies.paper.intervals import Array, Bootstrap, Columns
from loadgen.studies.paper.trials import Share, Trial
from loadgen.studies.paper.workloads import BATCHES, Recipe
from npu_sim import SimConfig
from npu_sim.metrics import is_late, sla_target_ms
from npu_sim.parts import PAPER_CNNS, PAPER_RNNS, PREDICTORS, scheduler_label

PREEMPTIVE_POLICIES = ("hpf", "token", "sjf", "prema")
PREEMPTIVE_MECHANISMS = ("checkpoint", "dynamic", "kill", "dynamic-kill")
WORKLOADS_PER_SHARE = 20


def label(config: SimConfig) -> str:
    """A scheduler's name in tables and legends."""
    return scheduler_label(config.policy_name, config.mechanism)


def baseline(trial: Trial) -> Trial:
    """Non-preemptive FCFS on the same workloads, with the same weights for fairness."""
    return Trial(replace(trial.config, policy="fcfs", mechanism="drain"), trial.recipe)


@dataclass(frozen=True)
class Design:
    """The trials of one evaluation.

    `config` is the scheduler under test. The others take all but policy and mechanism from it.
    """

    config: SimConfig
    workloads: int
    seed: int

    def trial(self, **changes: Any) -> Trial:
        """The scheduler under test on the paper's workloads, with some settings changed."""
        config = replace(self.config, **changes)
        # `triton` has no mechanism, so it is one trial whichever is asked for.
        return Trial(replace(config, mechanism=self.config.mechanism) if config.as_triton else config)

    def schedulers(self) -> list[Trial]:
        """A trial for each pair of policy and mechanism that is compared."""
        trials = [self.trial(policy=policy, mechanism="drain") for policy in ("fcfs", "rrb")]
        for policy in PREEMPTIVE_POLICIES:
            trials += [
                self.trial(policy=policy, mechanism=each) for each in ("drain", *PREEMPTIVE_MECHANISMS)
            ]
        # A user's policy meets kill only on request: one that slices time would never finish a task.
        trials += [self.trial(mechanism=each) for each in ("drain", "checkpoint", "dynamic")]
        return list(dict.fromkeys([*trials, self.trial()]))

    def pairs(self) -> dict[str, Trial]:
        """For each mechanism, the trial in which one task preempts another."""
        return {
            mechanism: Trial(replace(self.config, policy="hpf", mechanism=mechanism), None)
            for mechanism in ("drain", "checkpoint", "kill")
        }

    def tails(self) -> list[Trial]:
        """The trials at batch 1 that give high priority's tail."""
        named = (("fcfs", "drain"), ("sjf", "checkpoint"), ("prema", "dynamic"))
        configs = [replace(self.config, policy=policy, mechanism=mechanism) for policy, mechanism in named]
        return [Trial(config, Recipe(batches=(1,))) for config in dict.fromkeys([*configs, self.config])]

    def predictors(self) -> dict[str, Trial]:
        """For each predictor, a trial on lengths that it has not seen."""
        return {name: replace(self.trial(predictor=name), held_out=True) for name in PREDICTORS}

    def sensitivity(self) -> dict[tuple[str, str], Trial]:
        """The trials that vary one thing, by study and setting."""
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
        """The trials with less and less memory for saved contexts."""
        hardware = self.config.hardware
        sizes_gb = dict.fromkeys((hardware.memory_gb, 8 / 1024, 1 / 1024, 0))
        return [self.trial(hardware=replace(hardware, memory_gb=size)) for size in sizes_gb]

    def trials(self) -> tuple[Trial, ...]:
        """Every trial, once each. The first is the scheduler under test, on whose hardware the workloads are timed."""
        compared = [self.trial(), Trial(self.config, None), *self.sensitivity().values()]
        trials = [*compared, *map(baseline, compared), *self.schedulers(), *self.pairs().values()]
        return tuple(dict.fromkeys([*trials, *self.tails(), *self.predictors().values(), *self.memories()]))

    def shares(self) -> list[Share]:
        """The evaluation cut into pieces for the workers."""
        trials, size = self.trials(), WORKLOADS_PER_SHARE
        firsts = range(0, self.workloads, size)
        return [Share(trials, self.seed, first, min(size, self.workloads - first)) for first in firsts]


@dataclass(frozen=True)
class Results:
    """What was measured of every task, in every trial of a design."""

    design: Design
    columns: dict[Trial, Columns]
    bootstrap: Bootstrap

    def gains(self, trial: Trial, chosen: Array | bool = True) -> dict[str, Array]:
        """A trial's gains over non-preemptive FCFS, on the chosen workloads."""
        return self.bootstrap.gains(self.columns[trial], self.columns[baseline(trial)], chosen)

    def violation_rate(self, trial: Trial, factor: float) -> Array:
        """The share of a trial's tasks that miss an SLA of `factor` times their isolated time."""
        measured = self.columns[trial]
        latency_ms = measured["slowdown"] * measured["isolated_ms"]
        return self.bootstrap.mean(is_late(latency_ms, sla_target_ms(0, measured["isolated_ms"], factor)))
