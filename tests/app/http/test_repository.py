import json
import os
import shutil
import sys

import pytest

from npu_sim import SimConfig
from prema_server.models.registry import Registry
from prema_server.settings import ServerSettings
from tests.app.serving import eventually, serving, write_model


def test_versions(http):
    assert http.get("/v2/models/versioned").json()["versions"] == ["1", "2", "10"]
    assert http.get("/v2/models/versioned/versions/2").json()["versions"] == ["2"]
    assert http.infer("versioned").json()["model_version"] == "10"
    assert http.infer("versioned/versions/02").json()["model_version"] == "2"
    assert http.infer("versioned/versions/3").status_code == 404
    stats = http.get("/v2/models/versioned/stats").json()["model_stats"]
    assert [each["version"] for each in stats] == ["1", "2", "10"]
    assert [each["inference_count"] for each in stats[:2]] == [0, 1]


@pytest.mark.parametrize("verb", ["load", "unload"])
def test_control_needs_explicit_mode(http, verb):
    reply = http.post(f"/v2/repository/models/m/{verb}")
    assert reply.status_code == 503
    assert "--model-control-mode=explicit" in reply.json()["error"]


@pytest.mark.parametrize(
    ("name", "body", "fragment"),
    [
        ("%2E%2E", {}, "no model repository holds '..'"),
        ("a%00b", {}, "no model repository holds"),
        ("m", {"parameters": {"config": "{"}}, "failed to load 'm'"),
        ("m", {"parameters": {"config": {}}}, "must be a string"),
        ("m", {"parameters": {"config": "{}", "file:1/model.onnx": ""}}, "'file:'"),
        ("m", [], "parameters"),
    ],
)
def test_a_refused_load_changes_nothing(controlled, name, body, fragment):
    before = controlled.post("/v2/repository/index").json()
    reply = controlled.post(f"/v2/repository/models/{name}/load", json=body)
    assert reply.status_code == 400
    assert fragment in reply.json()["error"]
    assert controlled.post("/v2/repository/index").json() == before
    assert controlled.get("/v2/health/ready").is_success


def test_loading_with_a_configuration(controlled):
    config = controlled.get("/v2/models/m/config").json()
    body = {"parameters": {"config": json.dumps(config | {"max_batch_size": 2})}}
    controlled.post("/v2/repository/models/m/load", json=body).raise_for_status()
    assert controlled.get("/v2/models/m/config").json()["max_batch_size"] == 2
    controlled.post("/v2/repository/models/m/load").raise_for_status()
    assert controlled.get("/v2/models/m/config").json() == config


def test_explicit_mode_starts_empty_and_takes_tritons_command_line(tmp_path):
    write_model(tmp_path, "m", "instance_group { count: 2 }")
    theirs = ("--log-verbose", "1", "--disable-auto-complete-config", "--backend-config=python,a=b")
    with serving(tmp_path, "--model-control-mode=explicit", *theirs, "--http-max-input-size=200") as client:
        assert client.post("/v2/repository/index").json() == [{"name": "m"}]
        assert client.get("/v2/health/ready").is_success
        assert client.get("/openapi.json").is_success
        for _ in range(2):
            client.post("/v2/repository/models/m/load").raise_for_status()
        assert client.infer().is_success
        assert "limit of 200 bytes" in client.infer(padding="x" * 200).json()["error"]
        assert client.server.log.count("instance_group") == 1
        assert "Ignored --backend-config python,a: no backend runs" in client.server.log


@pytest.mark.skipif(sys.platform != "linux", reason="other systems allow no such name")
def test_a_folder_whose_name_is_not_text_is_passed_over(tmp_path, caplog):
    for name in ("m", os.fsdecode(b"caf\xe9")):
        write_model(tmp_path, name)
    registry = Registry.open(ServerSettings(SimConfig(), repositories=(tmp_path,)))
    assert [row["name"] for row in registry.index()] == ["m"]
    assert caplog.text.count("not UTF-8") == 1


def test_poll_mode_follows_the_repository(tmp_path):
    write_model(tmp_path, "m", latency_ms='"slow"')
    options = ("--model-control-mode=poll", "--repository-poll-secs=0.02", "--exit-on-error=false")
    with serving(tmp_path, *options, "--speed=max") as client:
        [row] = client.post("/v2/repository/index").json()
        assert (row["state"], "latency_ms" in row["reason"]) == ("UNAVAILABLE", True)
        assert client.get("/v2/health/ready").status_code == 400
        folder = write_model(tmp_path, "m")
        eventually(lambda: client.get("/v2/health/ready").is_success)
        (folder / "2").mkdir()
        eventually(lambda: client.infer().json().get("model_version") == "2")
        assert client.infer("m/versions/1").status_code == 503
        (tmp_path / "broken").write_text("input {")
        (tmp_path / "broken").replace(folder / "config.pbtxt")  # at once, since an empty file would load
        eventually(lambda: "served as it was" in client.server.log)
        assert client.infer().is_success
        shutil.rmtree(folder)
        eventually(lambda: client.infer().status_code == 404)


def test_loading_an_unchanged_model_keeps_its_sequences(tmp_path):
    folder = write_model(tmp_path, "m")
    with (folder / "config.pbtxt").open("a") as config:
        config.write("\nsequence_batching { max_sequence_idle_microseconds: 600000000 }")
    with serving(tmp_path, "--model-control-mode=explicit", "--load-model=m", "--speed=max") as client:
        assert client.infer(sequence_id=1, sequence_start=True).is_success
        client.post("/v2/repository/models/m/load").raise_for_status()
        assert client.infer(sequence_id=1).is_success
        (folder / "2").mkdir()
        client.post("/v2/repository/models/m/load").raise_for_status()
        assert "START flag" in client.infer(sequence_id=1).json()["error"]
