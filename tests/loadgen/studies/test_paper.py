import csv
import json
import pickle

import numpy as np
import pytest

from loadgen import Workers
from loadgen.studies.paper.design import Design, baseline
from loadgen.studies.paper.evaluation import evaluate
from loadgen.studies.paper.intervals import Bootstrap, cells, workload_metrics
from loadgen.studies.paper.trials import Share, Trial, held_out_models, run_share
from loadgen.studies.paper.workloads import Recipe, draw_workload
from npu_sim import SimConfig
from npu_sim.hardware import Hardware
from npu_sim.models.lengths import LengthProfile
from npu_sim.models.model import FixedLatency, Model
from npu_sim.timing.costs import shared_costs

SHARED = {"sla", "tail_latency", "prediction", "sensitivity", "contexts", "host_memory"}
SHARED |= {"layers", "lengths", "timeline"}
TABLES = SHARED | {"comparison", "mechanisms", "schedulers", "oracle", "task_table"}
PLOTS = SHARED | {"mechanism_costs", "mechanism_gains", "policies", "static_dynamic", "checkpoint_kill"}


def rows(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def test_a_quick_run_writes_every_study_and_the_same_figures_whatever_the_jobs(
    prema, tmp_path, tmp_path_factory
):
    printed = prema("paper", "--quick", "--workloads", 21, "--jobs", 2, "--out", "one").stdout
    files = {path.name: path.read_bytes() for path in (tmp_path / "one").iterdir()}
    expected = {f"{name}.csv" for name in TABLES} | {f"{name}.png" for name in PLOTS}
    assert set(files) == expected | {"comparison.md", "summary.json"}
    # The plots are drawn from these rows alone, and are slow to draw twice.
    with Workers(1).sweep() as sweep:
        again = evaluate(Design(SimConfig(), 21, 0), sweep)
    assert again.summary == json.loads(files["summary.json"])
    for name, table in again.tables.items():
        texts = [{key: "" if value is None else str(value) for key, value in row.items()} for row in table]
        assert rows(tmp_path / "one" / f"{name}.csv") == texts
    for row in again.tables["comparison"]:
        assert row["figure"] in printed
        assert row["figure"] in files["comparison.md"].decode()

    for row in rows(tmp_path / "one" / "mechanisms.csv"):
        assert (float(row["preemption_latency_us"]) > 0) == (row["mechanism"] == "checkpoint")
        assert (float(row["wait_ms"]) == 0) == (row["mechanism"] == "kill")
    roomy, *_, none = rows(tmp_path / "one" / "host_memory.csv")
    assert float(roomy["on_host_percent"]) == 0
    assert float(none["on_host_percent"]) > 99
    assert float(none["antt"]) > float(roomy["antt"])


def test_too_few_workloads_are_refused(prema):
    assert "--workloads" in prema("paper", "--workloads", 0, exit_code=2).stderr


def test_headline_gains_are_near_the_papers():
    tested = Trial(SimConfig())
    ours, fcfs = run_share(Share((tested, baseline(tested)), 0, 0, 300))
    gains = {name: each[0] for name, each in Bootstrap(300, 0).gains(ours, fcfs).items()}
    assert 5 < gains["antt_gain"] < 11
    assert 1.25 < gains["stp_gain"] < 1.55
    assert 4 < gains["fairness_gain"] < gains["fairness_gain_mean_of_ratios"]
    assert (ours["slowdown"] > 4).mean() < 0.1
    assert 0.3 < (fcfs["slowdown"] > 4).mean() < 0.42


def test_a_workload_depends_on_its_seed_and_number_but_not_on_its_share():
    def slowdowns(seed, first, count):
        share = pickle.loads(pickle.dumps(Share((Trial(SimConfig()),), seed, first, count)))
        return run_share(share)[0]["slowdown"].tolist()

    assert slowdowns(1, 0, 5)[3:] == slowdowns(1, 3, 2) != slowdowns(2, 3, 2)


@pytest.mark.parametrize("window", [0, 1, 4])
def test_eight_tasks_arrive_across_the_window(window):
    costs, shares = shared_costs(Hardware(), "analytical"), []
    for number in range(30):
        tasks = draw_workload(Recipe(window=window), costs, 0, number)
        assert len(tasks) == 8
        shares += [task.cycle / sum(each.work.isolated_cycles for each in tasks) for task in tasks]
    assert 0.9 * window <= max(shares) <= window


def test_the_scheduler_under_test_passes_its_settings_to_the_others():
    design = Design(SimConfig(policy="rrb", mechanism="kill", period_ms=2), 45, 0)
    assert Trial(design.config) in design.schedulers()
    assert {trial.config.period_ms for trial in design.schedulers()} == {2}
    assert [(share.first, share.count) for share in design.shares()] == [(0, 20), (20, 20), (40, 5)]


def test_a_held_out_table_has_not_seen_its_observation():
    pairs = [(length, length * length) for length in range(1, 41)]
    models = held_out_models(Model("squares", FixedLatency(((1, 1.0),)), lengths=LengthProfile(pairs)))
    for pair in pairs:
        (model,) = models[pair]
        assert pair not in model.lengths.pairs
        assert len(model.lengths.pairs) == 36


def test_metrics_and_both_averages_of_fairness_by_hand():
    weight = np.array([[1, 3], [1, 1]])
    ours = {"slowdown": np.array([[3, 1], [1, 2]]), "weight": weight}
    fcfs = {"slowdown": np.array([[1, 4], [1, 4]]), "weight": weight}
    assert workload_metrics(fcfs)["fairness"] == pytest.approx([1 / 12, 1 / 4])
    assert {name: each[0] for name, each in Bootstrap(2, 0).gains(ours, fcfs).items()} == pytest.approx(
        {
            "antt_gain": 2.5 / 1.75,
            "stp_gain": (4 / 3 + 1.5) / 2.5,
            "fairness_gain": 4.5,
            "fairness_gain_mean_of_ratios": 7,
        }
    )


def test_an_interval_counts_workloads_and_not_their_tasks():
    values = np.repeat(np.arange(400) % 2, 8).reshape(400, 8)
    half_width = 1.96 * 0.5 / 400**0.5
    expected = {"x": 0.5, "x_low": 0.5 - half_width, "x_high": 0.5 + half_width}
    assert cells(x=Bootstrap(400, 0).mean(values)) == pytest.approx(expected, abs=0.008)


def test_percentile_and_correlation_by_hand_and_no_data_is_none():
    bootstrap, values = Bootstrap(10, 0), np.arange(40.0, 0, -1).reshape(10, 4)
    assert bootstrap.percentile(values, values <= 20, 95)[0] == 19
    assert bootstrap.correlation(values, 3 - 2 * values) == pytest.approx(-1)
    nothing = cells(p95=bootstrap.percentile(values, values < 0, 95), mean=bootstrap.mean(values, values < 0))
    assert set(nothing.values()) == {None}
