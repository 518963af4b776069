import json

import numpy as np
import pytest

from loadgen import read_trace, simulate
from loadgen.reports.curves import depth_curve, load_curves, violation_curve
from loadgen.reports.spans import KINDS, Activity
from loadgen.reports.worst import worst_request
from npu_sim import SimConfig, load_models

MS = 10**6


def spans_ms(run):
    spans = zip(*Activity(run).spans(), strict=True)
    return [(row, KINDS[kind], start / MS, end / MS) for _, row, kind, start, end in spans]


def causes(run):
    return [(each.what, each.requests, each.time_ms) for each in worst_request(Activity(run), 8).causes]


def events_of(run, folder):
    run.write(folder, timeline=True)
    return json.loads((folder / "timeline.json").read_text())["traceEvents"]


def test_a_kill_throws_work_away(run_of):
    assert spans_ms(run_of(["0,long,low,", "2,short,high,"], mechanism="kill")) == [
        (0, "killed", 0, 2),
        (1, "execution", 2, 3),
        (0, "execution", 3, 13),
    ]


def test_two_checkpoints_with_their_saves_and_restores(made_run):
    pauses = [f"{MS}:{2 * MS}:{3 * MS}:{4 * MS} {5 * MS}:{6 * MS}:{8 * MS}:{9 * MS}", "", ""]
    times = {"queue_ns": [0, 2 * MS, 6 * MS], "latency_ns": [10 * MS, 3 * MS, 8 * MS]}
    run = made_run(3, pauses=pauses, preemptions=[2, 0, 0], **times)
    assert spans_ms(run) == [
        (0, "execution", 0, 1),
        (0, "save", 1, 2),
        (1, "execution", 2, 3),
        (0, "restore", 3, 4),
        (0, "execution", 4, 5),
        (0, "save", 5, 6),
        (2, "execution", 6, 8),
        (0, "restore", 8, 9),
        (0, "execution", 9, 10),
    ]
    assert causes(run) == [
        ("saving and restoring contexts", 0, 4),
        ("m at low priority", 1, 2),
        ("m at medium priority", 1, 1),
    ]


def test_the_worst_request_waited_for_what_ran_after_it_arrived(run_of):
    run = run_of(["0,long,low,", "1,mid,medium,", "2,short,high,", "30,long,high,"], "fcfs")
    assert causes(run) == [("long at low priority", 1, 8), ("mid at medium priority", 1, 4)]
    activity, everyone = Activity(run), np.ones(4, bool)
    assert depth_curve(activity, everyone).y.max() == 2
    offered, busy = load_curves(activity)
    assert offered.y[:-1].mean() == pytest.approx(100 * 25 / 40)
    assert busy.y[:-1] == pytest.approx([100, 100, 100, 75, 0, 0, 0, 50, 100, 100])
    violations = dict(zip(*violation_curve(run.outcomes, everyone, 20), strict=True))
    assert [violations[factor] for factor in (1, 4, 12, 13)] == [50, 25, 25, 0]


def test_a_batch_is_one_span(run_of, tmp_path):
    (tmp_path / "models/b").mkdir(parents=True)
    (tmp_path / "models/b/npu.toml").write_text("latency_ms = { 1 = 4.0, 8 = 4.0 }")
    (tmp_path / "models/b/config.pbtxt").write_text(
        'max_batch_size: 8 input [{name: "x" data_type: TYPE_FP32 dims: [1]}] '
        'output [{name: "y" data_type: TYPE_FP32 dims: [1]}] dynamic_batching {max_queue_delay_microseconds: 2000}'
    )
    run = run_of(["0,b,high,", "0.333333,b,high,", "1.000001,b,high,"], repository=tmp_path / "models")
    assert spans_ms(run) == [(0, "execution", 2, 6)]
    assert worst_request(Activity(run), 8).batched == 3
    assert [(what[:16], time_ms) for what, _, time_ms in causes(run)] == [("no recorded work", 2)]


@pytest.mark.parametrize("mechanism", ["checkpoint", "kill"])
def test_spans_add_up_to_each_isolated_time_and_never_overlap(prema, tmp_path, mechanism):
    prema("generate", "--out", "t.csv", "--requests", 200, "--load", 0.9)
    run = simulate(read_trace(tmp_path / "t.csv"), SimConfig("prema", mechanism))
    spans = Activity(run).spans()
    assert len(spans.task) > 200
    assert (spans.start_ns[1:] >= spans.end_ns[:-1]).all()
    executed_ns = np.bincount(spans.task, (spans.end_ns - spans.start_ns) * (spans.kind == 0))
    assert (abs(executed_ns - run.columns["isolated_ns"]) <= 4 * (run.columns["preemptions"] + 1)).all()


def test_the_timeline_has_slices_and_counters(run_of, tmp_path):
    events = events_of(run_of(["0,long,low,a", "2,short,high,b"], mechanism="kill"), tmp_path)
    assert [(e["name"], e["ts"], e["dur"], e["args"]["id"]) for e in events if e["ph"] == "X"] == [
        ("killed: long", 0, 2000, "a"),
        ("short", 2000, 1000, "b"),
        ("long", 3000, 10000, "a"),
    ]
    depths = [(e["ts"], e["args"]["requests"]) for e in events if e["name"] == "queue depth, low"]
    assert depths == [(0, 0), (2000, 1), (3000, 0)]


def test_each_npu_has_a_track(made_run, tmp_path):
    events = events_of(made_run(6, npus=3), tmp_path)
    tracks = {e["tid"]: e["args"]["name"] for e in events if e["name"] == "thread_name"}
    assert [tracks[e["tid"]] for e in events if e["ph"] == "X"] == [f"NPU {n}" for n in (0, 0, 1, 1, 2, 2)]


def test_another_server_has_round_trips_instead(other_server_run, tmp_path):
    events = events_of(other_server_run, tmp_path)
    assert [e["ts"] for e in events if e["ph"] == "e"] == [1000, 2000, 3000, 4000, 5000]


def test_a_wait_too_long_to_draw_is_cut_and_still_adds_up(trace_of, example_repository, monkeypatch):
    monkeypatch.setattr("loadgen.reports.worst.MOST_REQUESTS", 3)
    trace = trace_of("arrival_ms,model,priority\n" + "0,mid,low\n" * 10 + "1,short,high\n")
    worst = worst_request(Activity(simulate(trace, SimConfig("fcfs"), load_models(example_repository))), 8)
    assert [cause.time_ms for cause in worst.causes] == [15, 24]
    assert (worst.running_ms, worst.latency_ms) == (1, 40)
