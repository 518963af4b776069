"""The check of a twin. Nothing here depends on how fast the machine is."""

import json
import shutil
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from loadgen.calibration import check_send
from loadgen.calibration.check import check_twin
from loadgen.calibration.check_figures import Outcomes, compare
from loadgen.calibration.check_load import TRITON, Load, capacity_rps, trace_of
from loadgen.calibration.check_requests import Requests
from loadgen.remote.server import Server
from loadgen.runs.simulate import simulate
from npu_sim import InputError, load_models
from prema.cli.twin_check import run_check
from prema.testing import ServerProcess

TENSORS = """input { name: "IN" data_type: TYPE_FP32 dims: [4] }
output { name: "OUT" data_type: TYPE_FP32 dims: [4] }
"""
MODELS = {
    "ranked": (
        "max_batch_size: 1 dynamic_batching { priority_levels: 2 default_priority_level: 2 }",
        "latency_ms = 5\nspread = [0.5, 1.5]",
    ),
    "batched": (
        "max_batch_size: 8 dynamic_batching {} instance_group { kind: KIND_CPU count: 2 }",
        "latency_ms = { 1 = 10, 2 = 20 }",
    ),
    "limited": (
        "max_batch_size: 4 dynamic_batching { default_queue_policy { max_queue_size: 1 } }",
        "latency_ms = { 1 = 100, 4 = 200 }",
    ),
    "stream": ("model_transaction_policy { decoupled: true }", "latency_ms = 2"),
}


@pytest.fixture(scope="module")
def twin(tmp_path_factory):
    folder = tmp_path_factory.mktemp("twin")
    for name, (config, toml) in MODELS.items():
        (folder / name / "1").mkdir(parents=True)
        (folder / name / "config.pbtxt").write_text(f'backend: "python" {TENSORS}{config}')
        (folder / name / "npu.toml").write_text(toml)
    return folder


@pytest.fixture(scope="module")
def url(twin):
    with ServerProcess("--model-repository", twin, "--policy", "triton") as server:
        yield server.url


def test_a_check_announces_prints_and_writes_with_no_secret(twin, url, tmp_path, capsys):
    secret_url = url.replace("://", "://me:hunter2@") + "?key=sesame"
    models, headers = ["ranked", "stream"], {"X-Key": "swordfish"}
    run_check(twin, secret_url, out=tmp_path, models=models, headers=headers, seconds=0.6)
    printed, notes = capsys.readouterr()
    written = (tmp_path / "check.json").read_text()
    rows = json.loads(written)["comparisons"]
    assert [(row["load"], row["priority"]) for row in rows] == [
        (load, level) for load in ("light", "heavy") for level in (1, 2)
    ]
    assert sum(row["ok"] for row in rows) == 18 + 45
    assert all(row[side]["latency_ms"]["p50"] >= 2.5 for row in rows for side in ("measured", "predicted"))
    assert notes.startswith(f"Sending real requests to {url} ") and "ranked: 18 in" in notes
    assert "stream is left out" in notes and "A ? marks" in notes
    assert "ranked, priority 1" in printed and "?" in printed
    assert (tmp_path / "check.png").read_bytes().startswith(b"\x89PNG")
    assert not any(secret in printed + notes + written for secret in ("hunter2", "sesame", "swordfish"))


def test_bad_input_is_refused_before_anything_is_sent(twin, url, tmp_path):
    with pytest.raises(InputError, match="holds no model"):
        check_twin(tmp_path, url, out=tmp_path)
    with pytest.raises(InputError, match="ranked"):
        check_twin(twin, url, out=tmp_path, models=["rankd"])
    shutil.copytree(twin / "ranked", tmp_path / "other")
    with pytest.raises(InputError, match="No model can be checked"):
        check_twin(tmp_path, url, out=tmp_path)


def test_sending_stops_when_the_server_falls_behind(twin, url, monkeypatch):
    monkeypatch.setattr(check_send, "MOST_UNANSWERED", 1)
    models = load_models(twin)
    with closing(Server(url)) as server:
        requests = Requests(server, models)
        requests.add("batched")
        trace = trace_of(Load("long", {"batched": 1}, 0.5, 0, 60), 100, models, {})
        outcomes, warnings = check_send.measure(trace, requests)
    assert len(outcomes.trace) < len(trace)
    assert any("requests behind" in each for each in warnings)


def test_capacity_counts_instances_full_batches_and_the_mix(twin):
    models = load_models(twin)
    assert capacity_rps(models, {"batched": 1}, {}) == pytest.approx(200)
    assert capacity_rps(models, {"limited": 1}, {}) == pytest.approx(20)
    assert capacity_rps(models, {"limited": 1, "ranked": 1}, {}) == pytest.approx(40)


def compared_with_itself(twin, name, slower=1):
    models = load_models(twin)
    trace = trace_of(
        Load("heavy", {name: 1}, 0.8, 0, 5), 0.8 * capacity_rps(models, {name: 1}, {}), models, {}
    )
    run = simulate(trace, TRITON, models)
    measured = Outcomes(trace, run.columns["status"], slower * run.columns["latency_ns"])
    [comparison], warnings = compare(models, "heavy", [measured], 0)
    return comparison, warnings


def test_a_server_that_is_its_twin_has_no_error_and_the_same_rejections(twin):
    comparison, warnings = compared_with_itself(twin, "limited")
    assert [comparison.error(percent) for percent in (50, 95, 99)] == [0, 0, 0]
    assert comparison.measured.rejected == comparison.predicted.rejected > 0
    assert not warnings


def test_a_slower_server_shows_and_so_do_batches_that_were_never_measured(twin):
    comparison, [warning] = compared_with_itself(twin, "batched", slower=2)
    assert comparison.error(95) == pytest.approx(-0.5)
    assert "batches above 2" in warning
    assert replace(comparison.measured, successes=100).supports(95)
    assert not replace(comparison.measured, successes=100).supports(99)


def test_bursts_keep_the_rate(twin):
    trace = trace_of(Load("bursts", {"batched": 1}, 0.5, 0, 100, burstiness=2), 100, load_models(twin), {})
    gaps_s = np.diff(trace.arrival_ns) / 1e9
    assert (gaps_s.mean(), gaps_s.std()) == pytest.approx((0.01, 0.02), rel=0.06)


@pytest.mark.parametrize(
    "named", [("--check", "mine"), ("--model-repository", "mine", "--check"), ("--out", "mine", "--check")]
)
def test_the_ways_to_name_the_twin(prema, named):
    said = prema("calibrate", *named, "--url", "http://127.0.0.1:1", exit_code=2).stderr
    assert "--check mine holds no model" in said


@pytest.mark.parametrize(("twin_ms", "said"), [(10, None), (8, "25% more time"), (20, "50% less time")])
def test_a_model_whose_speed_has_changed_is_named(url, tmp_path, twin_ms, said):
    (tmp_path / "twin/batched").mkdir(parents=True)
    by_batch = f"latency_ms = {{ 1 = {twin_ms}, 8 = {8 * twin_ms} }}"
    (tmp_path / "twin/batched/npu.toml").write_text(by_batch)
    check = check_twin(tmp_path / "twin", url, out=tmp_path / "out", seconds=0.3)
    found = [each for each in check.warnings if "than the twin's" in each]
    assert [said in each for each in found] == [True, True] if said else not found
