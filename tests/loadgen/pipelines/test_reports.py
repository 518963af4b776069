"""Steps and instances in the report and the timeline."""

import json

import pytest

from loadgen import Mix, TraceOptions, generate, read_run, simulate
from loadgen.reports.pipelines import slow_request_rows
from loadgen.reports.spans import Activity
from loadgen.reports.worst import worst_request
from npu_sim import SimConfig


@pytest.fixture
def blocked(models, trace_of):
    trace = trace_of("arrival_ms,model,priority,id\n0,twin,low,a\n1,pipe,high,b\n")
    return simulate(trace, SimConfig("fcfs"), models)


def test_a_slow_request_is_traced_to_a_step_and_to_what_it_waited_behind(blocked):
    worst = worst_request(Activity(blocked), 8)
    assert (worst.latency_ms, worst.running_ms) == (28, 5)
    causes = [(cause.what, cause.time_ms) for cause in worst.causes]
    assert causes == [("twin at low priority", 17), ("detect at high priority", 6)]
    assert [name for name, _ in worst.lanes] == [
        *("step resize", "step detect", "step embed", "NPU 0", "resize #0 (host)")
    ]
    assert slow_request_rows(Activity(blocked)) == [
        ["b (pipe, batch 1)", "high", "28.0", "11.0", "embed", "23.0", "NPU 0", "twin at low priority"]
    ]


@pytest.mark.parametrize("scheduler", [("prema", "checkpoint"), ("hpf", "kill"), ("triton",)])
@pytest.mark.parametrize("model", ["pipe", "speech", "ordered", "chat"])
def test_the_causes_add_up_to_the_latency(models, scheduler, model):
    config = SimConfig(*scheduler)
    options = TraceOptions(load=0.9, mix=Mix(models={model: 1}))
    worst = worst_request(Activity(simulate(generate(80, config, models, options), config, models)), 8)
    assert worst.causes
    total_ms = worst.running_ms + sum(cause.time_ms for cause in worst.causes)
    assert total_ms == pytest.approx(worst.latency_ms, abs=1e-3)


def test_a_preempted_steps_pause_counts_as_waiting(models, trace_of):
    trace = trace_of("arrival_ms,model,priority\n0,pipe,low\n4,twin,high\n")
    for mechanism, wait_ms in (("checkpoint", 20), ("kill", 22)):
        step = simulate(trace, SimConfig("hpf", mechanism), models).summary["by_step"]["pipe"]["detect"]
        assert (step["wait_ms"]["max"], step["run_ms"]["max"], step["preemptions"]) == (wait_ms, 6, 1)


def test_the_timeline_has_a_track_for_each_instance(models, trace_of, tmp_path):
    simulate(trace_of("arrival_ms,model\n0,pipe\n0,twin\n1,twin\n"), SimConfig("triton"), models).write(
        tmp_path, True
    )
    events = json.loads((tmp_path / "timeline.json").read_text())["traceEvents"]
    tracks = {e["tid"]: e["args"]["name"] for e in events if e["name"] == "thread_name"}
    assert [
        (tracks[e["tid"]], e["args"].get("step"), e["ts"], e["dur"]) for e in events if e["ph"] == "X"
    ] == [
        ("detect #0 (NPU 0)", "detect", 2000, 6000),
        ("embed #0 (NPU 0)", "embed", 2000, 3000),
        ("resize #0 (host)", "resize", 0, 2000),
        ("twin #0 (NPU 0)", None, 0, 20000),
        ("twin #1 (NPU 0)", None, 1000, 20000),
    ]
    assert [(e["name"], e["ts"]) for e in events if e["ph"] in "be"] == [("pipe", 0), ("pipe", 8000)]


def test_a_browser_shows_the_steps_and_their_names_stay_text(blocked, page, tmp_path):
    blocked.write(tmp_path / "run")
    steps, name = tmp_path / "run" / "steps.csv", "<img src=x onerror=alert(1)>"
    steps.write_text(steps.read_text().replace("embed", name))
    read_run(tmp_path / "run").write(tmp_path / "again")
    page.goto((tmp_path / "again" / "report.html").as_uri())
    assert f"at step {name}: 23.0 ms on NPU 0, mostly for twin" in page.inner_text("#worst")
    assert all(name in page.inner_text(section) for section in ("#slow", "#steps"))
    assert "resize #0 (host)" in page.inner_text("#workers")
    assert not page.query_selector("img")
