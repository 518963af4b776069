"""The repositories that the real server refused, and what each refusal does to the index and to readiness."""

import json
import shutil

import pytest

from npu_sim import SimConfig
from prema.testing import ServerProcess, ServerStartError
from prema_server.models.registry import Registry
from prema_server.settings import ServerSettings
from tests.app.models.managing import load, ready_names, reason, served, unload, write_chain
from tests.app.serving import serving, write_model
from tests.npu_sim.importers.test_invalid_repositories import CANNOT_RUN, REASONS


@pytest.fixture(scope="module")
def invalid(shared_data):
    return shared_data / "triton" / "pipelines" / "invalid"


@pytest.fixture(scope="module")
def expected(invalid):
    return json.loads((invalid / "expected.json").read_text())


@pytest.fixture(scope="module")
def explicit(tmp_path_factory):
    root = tmp_path_factory.mktemp("cases")
    with serving(root, "--model-control-mode=explicit", "--policy=triton", "--default-latency-ms=1") as http:
        yield root, http


@pytest.fixture
def emptied(explicit):
    """The shared server, left ready and with no model afterwards."""
    root, http = explicit
    yield explicit
    write_model(root, "bad")
    load(http, "bad").raise_for_status()
    for folder in root.iterdir():
        unload(http, folder.name)
        shutil.rmtree(folder)


@pytest.mark.parametrize("case", REASONS)
def test_an_explicit_load_fails_as_in_triton(emptied, invalid, expected, case):
    (root, http), theirs = emptied, expected[case]["explicit_load"]
    shutil.copytree(invalid / case, root, dirs_exist_ok=True)
    reply = load(http, "bad")
    assert reply.status_code == 400
    error, their_error = reply.json()["error"], theirs["reply"]["error"]
    assert error.startswith(their_error.partition(":")[0])
    assert ("UNAVAILABLE state" in error) == ("UNAVAILABLE state" in their_error)
    assert REASONS[case] in error
    assert REASONS[case] in reason(http, "bad")
    assert served(http) == ready_names(theirs["index"])
    assert http.get("/v2/models/bad/ready").status_code == theirs["model_ready"]
    assert http.get("/v2/models/bad").status_code == theirs["metadata_status"]
    assert http.get("/v2/health/ready").status_code == theirs["server_ready"]
    unload(http, "bad")
    assert http.get("/v2/health/ready").status_code == theirs["server_ready"]


def started(repository, policy):
    return Registry.open(
        ServerSettings(
            SimConfig(policy), repositories=(repository,), default_latency_ms=1, exit_on_error=False
        )
    )


@pytest.mark.parametrize("case", REASONS)
def test_a_start_goes_on_without_it_as_in_triton(invalid, expected, case):
    registry, theirs = started(invalid / case, "triton"), expected[case]["start_with_exit_on_error_false"]
    assert [row["name"] for row in registry.index()] == [row["name"] for row in theirs["index"]]
    assert ready_names(registry.index()) == ready_names(theirs["index"])
    assert bool(registry.missing) == (theirs["server_ready"] == 400)


@pytest.mark.parametrize("case", sorted(REASONS.keys() - CANNOT_RUN))
def test_another_policy_loads_it_with_a_warning(invalid, case, caplog):
    assert started(invalid / case, "prema").is_ready("bad")
    assert "Model 'bad': Triton would not load it" in caplog.text


def test_a_gpu_is_never_absent(invalid):
    assert started(invalid / "gpu_absent", "triton").is_ready("bad")


def test_a_failed_start_names_every_model(tmp_path):
    write_model(tmp_path, "good")
    write_model(tmp_path, "untimed", latency_ms='"slow"')
    write_model(tmp_path, "torn", "input {")
    write_chain(tmp_path, "above", "good", "torn")
    with pytest.raises(ServerStartError) as raised, ServerProcess("--model-repository", tmp_path):
        pass
    [line] = str(raised.value).splitlines()
    assert line.startswith("prema: 3 models cannot be loaded")
    assert all(f"'{name}': " in line for name in ("untimed", "torn", "above"))
    assert raised.value.exit_code == 2


def test_switching_keeps_out_what_triton_refuses(tmp_path):
    write_model(tmp_path, "odd", "instance_group { kind: KIND_CPU gpus: [0] }")
    write_chain(tmp_path, "above", "odd")
    graph = write_model(tmp_path, "graph") / "config.pbtxt"
    graph.write_text(graph.read_text().replace("python", "onnxruntime"))
    flags = ("--model-control-mode=explicit", "--load-model=*", "--exit-on-error=false", "--allow-control")
    with serving(tmp_path, *flags, "--policy=triton", "--speed=max") as http:

        def switch(policy):
            return http.post("/v2/npu/scheduler", json={"policy": policy})

        def batches():
            return "dynamic_batching" in http.get("/v2/models/graph/config").json()

        assert (served(http), batches(), http.get("/v2/health/ready").status_code) == ({"graph"}, True, 400)
        switch("fcfs").raise_for_status()
        assert (served(http), batches()) == ({"graph", "odd", "above"}, False)
        assert http.get("/v2/health/ready").is_success
        refused = switch("triton")
        assert refused.status_code == 409
        assert all(f"'{name}': " in refused.json()["error"] for name in ("odd", "above"))
        assert http.infer("above").is_success
        unload(http, "odd")
        switch("triton").raise_for_status()
        assert (served(http), batches(), http.infer("graph").status_code) == ({"graph"}, True, 200)
