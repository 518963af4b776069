"""Ensembles come and go with their steps."""

import json
import shutil

import pytest
from tritonclient.grpc import service_pb2, service_pb2_grpc

from tests.app.models.managing import load, reason, served, unload, write_chain
from tests.app.serving import eventually, serving, write_model
from tests.app.wire import channel, start

EVERYTHING = {"a", "b", "inner", "outer"}


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return tmp_path_factory.mktemp("ensembles")


@pytest.fixture(scope="module")
def explicit(root):
    with serving(root, "--model-control-mode=explicit", "--policy=triton") as http:
        yield http


@pytest.fixture
def http(explicit, root):
    for name in ("a", "b"):
        write_model(root, name, latency_ms=0.1)
    write_chain(root, "inner", "a", "b")
    write_chain(root, "outer", "inner", "a")
    yield explicit
    for folder in root.iterdir():
        unload(explicit, folder.name)


def test_steps_leave_only_when_nothing_else_wants_them(http):
    load(http, "outer").raise_for_status()
    assert served(http) == EVERYTHING
    unload(http, "outer")
    assert served(http) == {"a", "b", "inner"}
    load(http, "outer")
    unload(http, "outer", unload_dependents=True)
    assert served(http) == set()
    load(http, "b")
    load(http, "outer")
    assert "true or false" in unload(http, "outer", unload_dependents="yes").json()["error"]
    with channel(http) as rpc:
        parameters = {"unload_dependents": {"bool_param": True}}
        request = service_pb2.RepositoryModelUnloadRequest(model_name="outer", parameters=parameters)
        service_pb2_grpc.GRPCInferenceServiceStub(rpc).RepositoryModelUnload(request, timeout=20)
    assert served(http) == {"b"}


def test_ensembles_wait_for_all_their_steps_unless_they_are_unloaded(http):
    load(http, "outer")
    unload(http, "b")
    assert (served(http), reason(http, "outer")) == ({"a"}, "unloaded")
    assert http.get("/v2/health/ready").is_success
    unload(http, "a")
    load(http, "b")
    assert served(http) == {"b"}
    load(http, "a")
    assert served(http) == EVERYTHING
    assert http.infer("outer").is_success
    unload(http, "b")
    unload(http, "outer")
    load(http, "b")
    assert served(http) == {"a", "b", "inner"}


def test_a_reloaded_step_still_has_one_queue(http, root):
    load(http, "outer")
    write_model(root, "a", latency_ms=600_000)
    load(http, "a").raise_for_status()
    with start(http, "a"):
        http.await_tasks(1)
        with start(http, "outer"):
            http.await_tasks(2)
            direct, step = http.get("/v2/npu/tasks").json()["tasks"]
            assert http.metric("nv_inference_pending_request_count", model="a") == 1
            assert http.metric("nv_inference_pending_request_count") == 1
    assert (direct["state"], direct["instance"], direct["steps"]) == ("running", 0, [])
    assert (step["model"], step["state"], step["instance"]) == ("a", "waiting", -1)
    assert step["steps"] == [{"request_id": direct["id"] + 1, "ensemble": "outer", "step": "inner/a"}]


def test_a_step_that_no_longer_fits_takes_its_ensembles_down(http, root):
    load(http, "outer")
    write_model(root, "b", datatype="INT32")
    load(http, "b").raise_for_status()
    assert served(http) == {"a", "b"}
    assert "inconsistent data type" in reason(http, "outer")
    write_model(root, "b")
    load(http, "b")
    assert served(http) == EVERYTHING


def test_loading_an_ensemble_reads_only_the_steps_that_changed(http, root):
    config = {"backend": "python", "max_batch_size": 2}
    config |= {
        side: [{"name": side[:-3].upper(), "data_type": "TYPE_FP32", "dims": [4]}]
        for side in ("input", "output")
    }
    load(http, "a", config=json.dumps(config)).raise_for_status()
    load(http, "inner")
    write_model(root, "b", max_batch_size=16)
    load(http, "inner")
    assert [http.get(f"/v2/models/{name}/config").json()["max_batch_size"] for name in "ab"] == [2, 16]


def test_a_reload_that_would_close_a_cycle_changes_nothing(http, root):
    load(http, "outer")
    write_chain(root, "inner", "outer")
    assert (
        "circular dependency between ensembles: inner -> outer -> inner"
        in load(http, "inner").json()["error"]
    )
    assert served(http) == EVERYTHING
    assert http.infer("outer").is_success


def test_poll_mode_follows_steps_and_overlays(tmp_path):
    root, overlay = tmp_path / "models", tmp_path / "overlay"
    write_model(root, "a", latency_ms=1)
    write_chain(root, "twice", "a", "a")
    (overlay / "a").mkdir(parents=True)
    flags = ("--model-control-mode=poll", "--repository-poll-secs=0.02", "--speed=max", "--overlay", overlay)
    with serving(root, *flags) as http:

        def isolated_ms():
            return round(http.infer("twice").json().get("parameters", {}).get("isolated_ns", 0) / 1e6)

        assert isolated_ms() == 2
        (overlay / "a" / "npu.toml").write_text("latency_ms = 5\n")
        eventually(lambda: isolated_ms() == 10)
        shutil.rmtree(overlay / "a")
        (root / "a").rename(tmp_path / "a")
        eventually(lambda: served(http) == set())
        assert "not available" in reason(http, "twice")
        assert http.get("/v2/health/ready").is_success
        (tmp_path / "a").rename(root / "a")
        eventually(lambda: isolated_ms() == 2)
