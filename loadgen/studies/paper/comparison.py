"""The one table: each figure of the paper beside ours. The paper's figures are only ever printed."""

from collections.abc import Iterator

import numpy as np

from loadgen.records.tables import figure
from loadgen.studies.paper import tables
from loadgen.studies.paper.design import PREEMPTIVE_POLICIES, Results, baseline
from loadgen.studies.paper.intervals import Array, Row, cells
from loadgen.studies.paper.trials import Trial
from loadgen.studies.paper.workloads import Recipe
from npu_sim.parts import PAPER_MODELS

HEADER = ("Figure", "Paper", "Ours", "95% interval")
_GAINS = {"antt_gain": "ANTT", "stp_gain": "STP", "fairness_gain": "fairness"}

Line = tuple[str, str, str, Array]  # the figure, the paper's value, the unit and our replicates


def comparison(results: Results) -> list[Row]:
    """A row for each figure of the paper, with its value, ours and our interval."""
    return [
        {"figure": name, "paper": paper, "unit": unit} | cells(ours=ours * (100 if unit == "%" else 1))
        for section in (_headline, _tails, _prediction, _mechanisms, _robustness)
        for name, paper, unit, ours in section(results)
    ]


def text_rows(rows: list[Row]) -> list[list[str]]:
    """The rows as text, under HEADER."""
    return [
        [
            row["figure"],
            row["paper"],
            "-" if row["ours"] is None else figure(row["ours"]) + row["unit"],
            "-" if row["ours_low"] is None else f"{figure(row['ours_low'])} to {figure(row['ours_high'])}",
        ]
        for row in rows
    ]


def markdown(rows: list[Row]) -> str:
    """The rows as a Markdown table."""
    lines = [HEADER, ("---", "--:", "--:", "--:"), *text_rows(rows)]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _headline(results: Results) -> Iterator[Line]:
    design = results.design
    tested, factor = design.trial(), design.config.sla_factor
    gains = results.gains(tested)
    yield "ANTT gain", "7.8x", "x", gains["antt_gain"]
    yield "STP gain", "1.4x", "x", gains["stp_gain"]
    yield "Fairness gain, ratio of means", "19.6x", "x", gains["fairness_gain"]
    yield "Fairness gain, mean of ratios", "19.6x", "x", gains["fairness_gain_mean_of_ratios"]
    for target in dict.fromkeys((4, factor)):
        for name, trial, paper in ((", FCFS", baseline(tested), "36%"), ("", tested, "under 10%")):
            rate = results.violation_rate(trial, target)
            yield f"Tasks over {target:g}x{name}", paper if target == 4 else "-", "%", rate
    ours, sjf = (
        results.gains(design.trial(policy=p, mechanism="drain")) for p in (design.config.policy, "sjf")
    )
    yield "Without preemption, share of SJF's ANTT gain", "92%", "%", ours["antt_gain"] / sjf["antt_gain"]


def _tails(results: Results) -> Iterator[Line]:
    design = results.design
    fcfs, sjf, tested = (
        np.array([tables.high_priority_p95(results, trial, name) for name in PAPER_MODELS])
        for trial in (*design.tails()[:2], Trial(design.config, Recipe(batches=(1,))))
    )
    yield "High-priority p95 at batch 1, mean of models, FCFS", "21x", "x", fcfs.mean(axis=0)
    yield "High-priority p95 at batch 1, worst model, FCFS", "85x", "x", fcfs.max(axis=0)
    yield "High-priority p95 at batch 1, worst model, SJF", "2.6x", "x", sjf.max(axis=0)
    yield "High-priority p95 at batch 1, mean of models", "1.4x", "x", tested.mean(axis=0)
    yield "High-priority p95 at batch 1, worst model", "1.6x", "x", tested.max(axis=0)
    for name, trial in ((", FCFS", baseline(design.trial())), ("", design.trial())):
        yield f"High-priority p95, all tasks pooled{name}", "-", "x", tables.high_priority_p95(results, trial)


def _prediction(results: Results) -> Iterator[Line]:
    predictor = results.design.config.predictor
    trial = results.design.predictors()[predictor]
    measured = results.columns[trial]
    correlation = results.bootstrap.correlation(measured["predicted_ms"], measured["isolated_ms"])
    yield "Prediction error, held-out lengths", "1.6%", "%", tables.prediction_error(results, trial)
    yield "Correlation of predicted and true time", "98%", "%", correlation
    shares = tables.share_of_oracle(results, predictor)
    for key, name in (("antt_share", "ANTT"), ("stp_share", "STP"), ("sla_met_share", "tasks within SLA")):
        yield f"Share of the oracle's {name}", "99%", "%", shares[key]


def _mechanisms(results: Results) -> Iterator[Line]:
    mean, by_mechanism = (
        results.bootstrap.mean,
        {name: results.columns[t] for name, t in results.design.pairs().items()},
    )
    save_ms, drained = (
        by_mechanism["checkpoint"]["save_ms"][..., 0],
        by_mechanism["drain"]["slowdown"][..., 1],
    )
    shares = save_ms / by_mechanism["checkpoint"]["isolated_ms"][..., 0]
    yield "Checkpoint latency, mean", "12 us", " us", 1e3 * mean(save_ms)
    yield "Checkpoint latency, worst", "59 us", " us", np.array([1e3 * save_ms.max()])
    worst_share = np.max([mean(shape) for shape in shares.T], axis=0)
    yield "Checkpoint over run time, worst model and batch", "under 2.6%", "%", worst_share
    yield "Wait under drain, mean", "5.3 ms", " ms", mean(by_mechanism["drain"]["wait_ms"][..., 1])
    for mechanism, paper in (("kill", "3.08x"), ("checkpoint", "3.06x")):
        slowdown, name = by_mechanism[mechanism]["slowdown"][..., 1], f"Preempting task's gain, {mechanism}"
        yield f"{name}, ratio of means", paper, "x", mean(drained) / mean(slowdown)
        yield f"{name}, geometric mean", paper, "x", np.exp(mean(np.log(drained / slowdown)))


def _robustness(results: Results) -> Iterator[Line]:
    design = results.design
    saving, killing = (
        [results.gains(design.trial(policy=p, mechanism=m)) for p in PREEMPTIVE_POLICIES for m in mechanisms]
        for mechanisms in (("checkpoint", "dynamic"), ("kill", "dynamic-kill"))
    )
    for (key, name), paper in zip(_GAINS.items(), ("87%", "24%", "77%"), strict=True):
        saved, killed = (np.mean([gains[key] for gains in group], axis=0) for group in (saving, killing))
        yield f"Checkpoint's lead over kill, {name}", paper, "%", saved / killed - 1
    varied = [results.gains(trial) for (study, _), trial in design.sensitivity().items() if study != "window"]
    for (key, name), paper in zip(_GAINS.items(), ("6.7x", "1.4x", "6.2x"), strict=True):
        yield (
            f"Least {name} gain in sensitivity studies",
            paper,
            "x",
            np.min([g[key] for g in varied], axis=0),
        )
    yield (
        "Task table, for each task",
        "448 bits",
        " bits",
        np.array([next(tables.task_table(results))["bits"]]),
    )
