"""Measured models: the spread of their times, their overhead, and latency by length."""

import numpy as np
import pytest

from npu_sim import Engine, InputError, RankedPolicy, Request, SimConfig, load_models

MS = 1_000_000
TENSORS = """backend: "python" max_batch_size: 8
input [{name: "IN" data_type: TYPE_FP32 dims: [-1]}] output [{name: "OUT" data_type: TYPE_FP32 dims: [-1]}]
"""
TWICE = (
    TENSORS.replace('backend: "python"', 'platform: "ensemble"')
    + """ensemble_scheduling { step [
{model_name: "m" model_version: -1 input_map {key: "IN" value: "IN"} output_map {key: "OUT" value: "half"}},
{model_name: "m" model_version: -1 input_map {key: "IN" value: "half"} output_map {key: "OUT" value: "OUT"}}] }
"""
)


@pytest.fixture
def load(tmp_path):
    def load(toml, config="", ensemble_toml=""):
        files = {"m/npu.toml": toml, "m/config.pbtxt": TENSORS + config}
        for name, text in (files | {"twice/npu.toml": ensemble_toml, "twice/config.pbtxt": TWICE}).items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(text)
        return load_models(tmp_path)

    return load


def run(model, count, apart_ms=100, policy="fcfs", seed=0, **more):
    engine = Engine(SimConfig(policy), seed=seed)
    jobs = [engine.accept(Request(model, row * apart_ms * MS, **more)) for row in range(count)]
    engine.finish()
    return [engine.result(job) for job in jobs]


def latencies_ms(results):
    return np.array([result.latency_ns for result in results]) / MS


@pytest.mark.parametrize("config", ["", "dynamic_batching {}"])
def test_times_have_the_given_quantiles(load, config):
    results = run(load("latency_ms = 10\nspread = [0.5, 0.8, 0.9, 1.05, 2.0]", config)["m"], 4000)
    found = np.quantile(latencies_ms(results), [0, 0.25, 0.5, 0.75, 0.875, 1])
    assert found == pytest.approx([5, 8, 9, 10.5, 15.25, 20], rel=0.04)
    assert {(each.isolated_ns, each.predicted_ns) for each in results} == {(10 * MS, 10 * MS)}
    assert all(each.compute_ns == each.latency_ns for each in results)


def test_a_request_takes_the_same_time_under_every_policy_and_another_with_another_seed(load):
    model = load("latency_ms = 10\nspread = [0.5, 1.5]")["m"]
    times = {
        key: [each.compute_ns for each in run(model, 50, 5, *key)]
        for key in (("fcfs", 1), ("prema", 1), ("triton", 1), ("fcfs", 2))
    }
    assert times["fcfs", 1] == times["prema", 1] == times["triton", 1] != times["fcfs", 2]


def test_a_given_draw_picks_its_quantile(load):
    [result] = run(load("latency_ms = 10\nspread = [0.5, 1.5]")["m"], 1, time_draw=2**29)
    assert result.latency_ns == pytest.approx(7.5 * MS, abs=2)


def test_a_policy_sees_only_the_mean(load):
    seen = set()

    class Watching(RankedPolicy):
        def rank(self, task, now):
            seen.add(task.estimate_cycles)
            return task.id

    run(load("latency_ms = 10\nspread = [0.5, 1.5]")["m"], 20, 5, Watching)
    assert seen == {SimConfig().hardware.ms_to_cycles(10)}


def test_steps_draw_independently_and_the_isolated_time_is_the_mean(load):
    results = run(load("latency_ms = 10\nspread = [0.5, 1.5]")["twice"], 1000)
    first, second = ([each.steps[place].result.compute_ns for each in results] for place in (0, 1))
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.1
    assert {each.isolated_ns for each in results} == {20 * MS}


def test_overhead_holds_no_worker(load):
    results = run(load("latency_ms = 10\noverhead_ms = 2")["m"], 3, 0)
    assert latencies_ms(results).tolist() == [12, 22, 32]
    assert {(each.isolated_ns, each.compute_ns, each.held_ns) for each in results} == {
        (12 * MS, 10 * MS, 2 * MS)
    }


def test_an_ensemble_pays_its_own_overhead_and_not_its_steps(load):
    [result] = run(load("latency_ms = 10\noverhead_ms = 2", ensemble_toml="overhead_ms = 3")["twice"], 1)
    assert (result.latency_ns, result.isolated_ns) == (23 * MS, 23 * MS)


def test_a_request_can_be_cancelled_during_its_overhead(load):
    engine = Engine()
    job = engine.accept(Request(load("latency_ms = 10\noverhead_ms = 2")["m"], 0))
    engine.cancel(job, engine.config.hardware.ms_to_cycles(11))
    assert (engine.finish(), job.status, engine.unfinished) == ([job], "cancelled", 0)


@pytest.mark.parametrize(
    ("batch", "length", "latency_ms", "beyond"),
    [
        (1, 0, 6, ""),
        (1, 5, 2, ""),
        (3, 20, 7, ""),
        (1, 40, 8, "'m' at lengths above 30"),
        (7, 10, 5, "'m' at batches above 5"),
    ],
)
def test_latency_by_length(load, batch, length, latency_ms, beyond):
    model = load("[latency_ms_by_length]\n10 = {1 = 2, 5 = 4}\n30 = {1 = 6, 5 = 16}")["m"]
    [result] = run(model, 1, batch=batch, input_length=length)
    assert (result.latency_ns, result.beyond_measured) == (latency_ms * MS, beyond)


def test_a_spread_whose_mean_is_not_1_is_remarked_on(load):
    assert "averages 1.5" in load("latency_ms = 1\nspread = [1, 2]")["m"].notes[0]


@pytest.mark.parametrize(
    ("toml", "message"),
    [
        ("latency_ms = 1\nspread = 0.1", "list of 2 to"),
        ("latency_ms = 1\nspread = [1.2, 0.8]", "Sort them"),
        ("latency_ms = 1\nspread = [0, 2]", "Each number of spread must be from"),
        ("latency_ms = 1\nspread = [1, nan]", "Each number of spread must be from"),
        ('like = "alexnet"\nspread = [0.9, 1.1]', "spread goes with latency_ms"),
        ("latency_ms = 1\noverhead_ms = -1", "overhead_ms must be from 0"),
        ("latency_ms_by_length = 3", "needs lengths from 1"),
    ],
)
def test_a_bad_measurement_is_refused(load, toml, message):
    with pytest.raises(InputError, match=rf"npu\.toml.*{message}"):
        load(toml)["m"]


@pytest.mark.parametrize(
    ("table", "batch", "length", "beyond"),
    [
        ("16 = {1 = 2, 8 = 4}\n64 = {1 = 6, 4 = 9}", 8, 16, ""),
        ("16 = {1 = 2, 8 = 4}\n64 = {1 = 6, 4 = 9}", 8, 17, "'m' at batches above 4"),
        ("16 = 2", 1, 8, "'m' at lengths other than 16"),
    ],
)
def test_an_uneven_table_says_what_it_lacks(load, table, batch, length, beyond):
    [result] = run(load(f"[latency_ms_by_length]\n{table}")["m"], 1, batch=batch, input_length=length)
    assert result.beyond_measured == beyond
