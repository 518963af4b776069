"""Calibration against a real `prema serve`, whose statistics are exact however busy the machine is."""

import json
import signal
import subprocess
import sys
import threading
import tomllib
from contextlib import closing

import httpx
import numpy as np
import pytest

import loadgen
from loadgen.calibration.saturated import Cycle
from loadgen.calibration.served import read_model
from loadgen.remote.server import Server
from npu_sim.errors import InputError
from prema.testing import ServerProcess


def tensors(dims="[4]"):
    return (
        f'input {{ name: "IN" data_type: TYPE_FP32 dims: {dims} }}\n'
        f'output {{ name: "OUT" data_type: TYPE_FP32 dims: {dims} }}\n'
    )


def step(model, source, result):
    return (
        f'step {{ model_name: "{model}" model_version: -1 input_map {{ key: "IN" value: "{source}" }} '
        f'output_map {{ key: "OUT" value: "{result}" }} }}'
    )


MODELS = {
    "batched": (
        tensors() + "max_batch_size: 4 dynamic_batching { max_queue_delay_microseconds: 60000 }",
        "latency_ms = { 1 = 2.0, 4 = 5.0 }\n[outputs.OUT]\nvalue = [1.5, 2, 3, 4]",
    ),
    "text": (
        tensors("[-1]") + "max_batch_size: 2",
        "[latency_ms_by_length]\n16 = { 1 = 1.0, 2 = 1.5 }\n64 = { 1 = 3.0, 2 = 5.0 }",
    ),
    "noisy": (
        tensors() + "instance_group { count: 2 kind: KIND_CPU }",
        "latency_ms = 1.0\nspread = [0.5, 1.5]",
    ),
    "plain": (
        tensors() + "version_policy { all {} }",
        "latency_ms = 1.0\noverhead_ms = 30\n[outputs.OUT]\necho = 'IN'",
    ),
    "both": (
        tensors()
        + f'platform: "ensemble" ensemble_scheduling {{ {step("noisy", "IN", "x")} {step("plain", "x", "OUT")} }}',
        "",
    ),
    "stateful": (tensors() + "max_batch_size: 2 sequence_batching {}", "latency_ms = 2.0"),
    "stream": (tensors() + "model_transaction_policy { decoupled: true }", "latency_ms = 2.0"),
}
QUICK = {"seconds": 0.4, "max_in_flight": 1}


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    repository = tmp_path_factory.mktemp("models")
    for name, (config, toml) in MODELS.items():
        for version in ["1", "3"] if name == "plain" else ["1"]:
            (repository / name / version).mkdir(parents=True)
        (repository / name / "config.pbtxt").write_text(config)
        (repository / name / "npu.toml").write_text(toml)
    with ServerProcess("--model-repository", repository, "--policy", "triton") as server:
        yield server.url


def toml_of(twin, name):
    return tomllib.loads((twin / name / "npu.toml").read_text())


def test_latencies_by_batch_and_length_are_recovered_and_a_queue_delay_is_no_overhead(url, tmp_path):
    loadgen.calibrate(
        url, tmp_path, models=["batched", "text"], lengths=[16, 64], seconds=1.2, max_in_flight=1
    )
    batched, text = toml_of(tmp_path, "batched"), toml_of(tmp_path, "text")["latency_ms_by_length"]
    assert batched["latency_ms"] == pytest.approx({"1": 2, "2": 3, "4": 5})
    assert batched["overhead_ms"] < 40
    assert text == {"16": pytest.approx({"1": 1, "2": 1.5}), "64": pytest.approx({"1": 3, "2": 5})}
    assert toml_of(tmp_path, "text")["outputs"]["OUT"]["shape"] == ["IN:1"]


def test_a_spread_is_recovered(url, tmp_path):
    result = loadgen.calibrate(url, tmp_path, models=["noisy"], seconds=2, max_in_flight=1)
    written, error = toml_of(tmp_path, "noisy"), 2 / result.models["noisy"].requests ** 0.5
    assert written["latency_ms"]["1"] == pytest.approx(1, abs=error)
    assert np.quantile(written["spread"], [0.1, 0.5, 0.9]) == pytest.approx([0.6, 1, 1.4], abs=error + 0.02)


def test_a_twin_has_an_ensembles_steps_and_serves_as_its_server_does(url, tmp_path):
    result = loadgen.calibrate(url, tmp_path, models=["both", "batched", "stateful", "stream"], **QUICK)
    assert list(result.models) == ["noisy", "plain", "both", "batched", "stateful"]
    assert "stream" in result.skipped["stream"]
    assert toml_of(tmp_path, "plain")["overhead_ms"] >= 30
    request = {"inputs": [{"name": "IN", "datatype": "FP32", "shape": [1, 4], "data": [0] * 4}]}
    with (
        ServerProcess("--model-repository", tmp_path, "--policy", "triton") as process,
        closing(Server(process.url)) as twin,
        closing(Server(url)) as real,
    ):
        assert twin.call("/v2/models/batched/infer", request)["outputs"][0]["data"] == [1.5, 2, 3, 4]
        for name in result.models:
            copy, original = read_model(twin, name), read_model(real, name)
            for fact in ("inputs", "versions", "max_batch", "steps", "batcher", "instances"):
                assert getattr(copy, fact) == getattr(original, fact)


def test_real_inputs_are_sent(url, tmp_path):
    (tmp_path / "data.json").write_text(json.dumps({"data": [{"IN": [5, 6, 7, 8]}]}))
    loadgen.calibrate(url, tmp_path / "twin", models=["plain"], input_data=tmp_path / "data.json", **QUICK)
    assert np.load(tmp_path / "twin/plain/output-0.npy").tolist() == [5, 6, 7, 8]


def test_other_traffic_is_noticed_and_does_not_change_the_latency(url, tmp_path):
    stop, notes = threading.Event(), []
    request = {"inputs": [{"name": "IN", "datatype": "FP32", "shape": [2, 16], "data": [0] * 32}]}

    def other_client():
        while not stop.is_set():
            client.post("/v2/models/text/infer", json=request)

    with httpx.Client(base_url=url, trust_env=False) as client:
        thread = threading.Thread(target=other_client)
        thread.start()
        try:
            loadgen.calibrate(url, tmp_path, models=["text"], lengths=[16], note=notes.append, **QUICK)
        finally:
            stop.set()
            thread.join()
    assert any("Other traffic met" in line for line in notes)
    assert toml_of(tmp_path, "text")["latency_ms_by_length"]["16"]["1"] == pytest.approx(1)


def test_only_an_earlier_twin_is_overwritten(url, tmp_path):
    loadgen.calibrate(url, tmp_path, models=["stateful"], **QUICK)
    (tmp_path / "noisy").mkdir()
    (tmp_path / "noisy/mine.txt").write_text("mine")
    assert loadgen.calibrate(url, tmp_path, models=["stateful"], **QUICK).models
    with pytest.raises(InputError, match="not written by prema calibrate"):
        loadgen.calibrate(url, tmp_path, models=["noisy"], **QUICK)
    with pytest.raises(InputError, match="not an earlier twin"):
        loadgen.calibrate(url, tmp_path / "noisy", **QUICK)
    assert (tmp_path / "noisy/mine.txt").read_text() == "mine"


def test_ctrl_c_keeps_what_was_measured_and_no_secret_is_shown(url, tmp_path):
    command = [
        sys.executable,
        "-m",
        "prema",
        "calibrate",
        "--out",
        tmp_path,
        "--models",
        "stateful,noisy,text",
    ]
    command += ["--url", url.replace("//", "//me:SECRET1@") + "?key=SECRET2", "--header", "X-Key: SECRET3"]
    with subprocess.Popen(
        [*command, "--seconds", "1"],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        shown = ""
        for line in process.stdout:
            shown += line
            if line.startswith("[2/3]"):
                process.send_signal(signal.SIGINT)
    assert process.returncode == 130, shown
    assert toml_of(tmp_path, "stateful")["latency_ms"] == {"1": 2}
    assert not (tmp_path / "text").exists()
    assert "SECRET" not in shown
    assert not any(b"SECRET" in path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())


def test_instances_that_take_turns_are_not_taken_for_a_gap(url, tmp_path, monkeypatch):
    taking_turns = Cycle(batch=1, compute_ms=1000, gap_ms=1000, doubt_ms=1)
    monkeypatch.setattr("loadgen.calibration.measured.measure_cycle", lambda *_: taking_turns)
    measured = loadgen.calibrate(url, tmp_path, models=["noisy"], seconds=0.4).models["noisy"]
    assert (measured.instances, measured.gap_ms) == (1, 0)


def test_a_measurement_cut_short_is_marked_and_spares_an_earlier_twin(url, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    loadgen.calibrate(url, tmp_path / "twin", models=["noisy"], **QUICK)
    (tmp_path / "twin/noisy/1/notes.txt").write_text("mine")
    loadgen.calibrate(url, tmp_path / "twin", models=["noisy"], **QUICK)
    assert (tmp_path / "twin/noisy/1/notes.txt").read_text() == "mine"
    before = toml_of(tmp_path / "twin", "noisy")
    monkeypatch.setattr("loadgen.calibration.live.add_cycle", interrupt)
    for name in ("twin", "new"):
        assert loadgen.calibrate(url, tmp_path / name, models=["noisy"], seconds=0.4).interrupted
    assert toml_of(tmp_path / "twin", "noisy") == before
    assert "cut short" in (tmp_path / "new/noisy/npu.toml").read_text()
