"""A spread, an overhead and the limits of what was measured, in offline, virtual and live runs."""

import numpy as np
import pytest

from loadgen import ReplayOptions, TraceOptions, compare, plan, read_run, read_trace, replay, simulate
from loadgen.reports.curves import load_curves
from loadgen.reports.spans import Activity
from loadgen.reports.worst import worst_request
from npu_sim import InputError, SimConfig, load_models
from tests.app.serving import serving

TOMLS = {
    "noisy": "latency_ms = { 1 = 2.0, 2 = 3.0 }\nspread = [0.5, 1.0, 1.5]\noverhead_ms = 0.5\n",
    "steady": "latency_ms = 1\n",
}
BEYOND = "'noisy' at batches above 2 (2 requests)"
SEED = TraceOptions(seed=7)


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    root = tmp_path_factory.mktemp("spread")
    for name, text in TOMLS.items():
        (root / name).mkdir()
        (root / name / "npu.toml").write_text(text)
    return root


@pytest.fixture(scope="module")
def models(repository):
    return load_models(repository)


@pytest.fixture(scope="module")
def served(repository):
    with serving(repository, "--seed=5", "--policy=fcfs") as http:
        yield http


@pytest.fixture
def trace_of(tmp_path):
    def trace_of(rows, header="arrival_ms,model,batch"):
        (tmp_path / "trace.csv").write_text("\n".join([header, *rows]) + "\n")
        return read_trace(tmp_path / "trace.csv")

    return trace_of


def latencies(run):
    return run.columns["latency_ns"].tolist()


def test_the_runs_seed_decides_the_times_offline_and_on_the_virtual_clock(served, models, trace_of):
    trace = trace_of(f"{row},{name},1" for row in range(20) for name in TOMLS)
    offline = simulate(trace, SimConfig("fcfs"), models, SEED)
    virtual = replay(trace, served.server.url, SEED, ReplayOptions(clock="virtual"))
    [compared] = compare(trace, [SimConfig("fcfs")], models, SEED).runs.values()
    assert latencies(offline) == latencies(virtual) == latencies(compared)
    assert latencies(offline) != latencies(simulate(trace, SimConfig("fcfs"), models))
    assert offline.warnings == []


def test_a_live_run_repeats_from_its_saved_rows_under_any_seed(served, models, trace_of, tmp_path):
    trace = trace_of(f"0,{name},1" for _ in range(10) for name in TOMLS)
    live = replay(trace, served.server.url, SEED)
    assert sorted(live.trace.time_draws) == sorted(simulate(trace, None, models, SEED).trace.time_draws)
    live.write(tmp_path / "run")
    again = simulate(read_trace(tmp_path / "run" / "requests.csv"), SimConfig("fcfs"), models)
    assert latencies(again) == latencies(live) == latencies(read_run(tmp_path / "run"))


def test_a_run_without_a_spread_has_no_draws(models, trace_of, tmp_path):
    simulate(trace_of(["0,steady,1"]), None, models).write(tmp_path / "run")
    assert "time_draw" not in (tmp_path / "run" / "requests.csv").read_text()


def test_a_draw_out_of_range_is_refused(served, trace_of):
    with pytest.raises(InputError, match="line 2, column 'time_draw'"):
        trace_of([f"0,noisy,{2**31 + 1}"], "arrival_ms,model,time_draw")
    assert "'time_draw' must be at most" in ask(served, time_draw=2**31 + 1).json()["error"]


def ask(http, **parameters):
    [spec] = http.get("/v2/models/noisy").json()["inputs"]
    spec |= {"shape": [1] * len(spec["shape"]), "parameters": {"shape_only": True}}
    return http.post("/v2/models/noisy/infer", json={"inputs": [spec], "parameters": parameters})


def test_statistics_count_the_drawn_time_and_the_overhead_is_neither_queue_nor_compute(served):
    def totals_ns():
        counted = served.get("/v2/models/noisy/stats").json()["model_stats"][0]["inference_stats"]
        return np.array([counted[name]["ns"] for name in ("success", "queue", "compute_infer")])

    before = totals_ns()
    assert ask(served, time_draw=2**31).json()["parameters"]["latency_ns"] == 3_500_000
    assert (totals_ns() - before).tolist() == [3_500_000, 0, 3_000_000]
    assert len({ask(served).json()["parameters"]["latency_ns"] for _ in range(3)}) == 3


def test_every_driver_says_once_what_went_beyond_the_measurements(served, models, trace_of, tmp_path):
    trace, url = trace_of(["0,noisy,2", "1,noisy,3", "2,noisy,4"]), served.server.url
    runs = [
        simulate(trace, None, models),
        replay(trace, url),
        replay(trace, url, None, ReplayOptions("virtual")),
    ]
    studies = [
        compare(trace, [SimConfig()], models),
        plan(trace, [SimConfig()], models, require="p99<=50ms", seeds=2),
    ]
    for each in (*runs, *studies):
        assert sum(BEYOND in text for text in each.summary["warnings"]) == 1
    runs[0].write(tmp_path / "run")
    assert "at batches above 2 (2 requests)" in (tmp_path / "run" / "report.html").read_text()


def test_a_plan_draws_times_for_each_seed_and_allows_for_lucky_ones(models, trace_of):
    trace = trace_of(f"{10 * row},noisy,1" for row in range(100))
    found = plan(trace, [SimConfig()], models, require="p10<=2.2ms", seeds=3)  # the mean is 2.5 ms
    assert found.summary["config"]["seeds"] == 3
    assert list(found.found.values()) == [1]
    [reason] = plan(trace, [SimConfig()], models, require="p10<=1ms").out_of_reach
    assert "the least time of its spread" in reason


def test_a_report_bears_slowdowns_below_one_and_keeps_the_overhead_out_of_the_load(
    models, trace_of, tmp_path
):
    trace = trace_of((f"{10 * row},noisy,1" for row in range(5)), "arrival_ms,model,time_draw")
    run = simulate(trace, None, models)
    assert run.summary["overall"]["antt"] == pytest.approx(0.6)
    run.write(tmp_path / "run", timeline=True)
    assert "nan" not in (tmp_path / "run" / "report.html").read_text().lower().replace("dominant", "")
    offered, busy = load_curves(Activity(run))
    assert offered.y[:-1].sum() == pytest.approx(2 * busy.y[:-1].sum())
    [cause] = worst_request(Activity(run), 4).causes
    assert ("overhead" in cause.what, cause.time_ms) == (True, 0.5)
