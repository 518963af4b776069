"""The Compose file, and the image's scripts run outside it. scripts/check-image runs the containers."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from prema.cli.commands.serve import serve
from prema.testing import ServerProcess

DOCKER = Path(__file__).parents[2] / "docker"
SERVICES = yaml.safe_load((DOCKER / "compose.yaml").read_text())["services"]


@pytest.fixture(scope="module")
def server(example_repository):
    with ServerProcess("--model-repository", example_repository, "--speed", 10) as running:
        yield running


def run(*command, cwd=None, **variables):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = {**os.environ, "PATH": path, **{name: str(value) for name, value in variables.items()}}
    return subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=60)


def test_ports_are_published_on_loopback_only():
    ports = [port for service in SERVICES.values() for port in service.get("ports", ())]
    assert ports and all(port.startswith("127.0.0.1:") for port in ports)


def test_each_variable_of_the_server_is_one_of_its_options():
    known = {"PREMA_" + option.opts[0][2:].upper().replace("-", "_") for option in serve.params}
    assert set(SERVICES["server"]["environment"]) <= known


def test_the_load_generator_waits_for_health():
    assert SERVICES["loadgen"]["depends_on"] == {"server": {"condition": "service_healthy"}}


@pytest.mark.skipif(not shutil.which("docker-compose"), reason="no docker-compose on PATH")
@pytest.mark.parametrize(("given", "out"), [("data", "results"), ("/srv/my data", "../results")])
def test_the_folders_are_host_folders_however_they_are_written(given, out):
    done = run("docker-compose", "config", cwd=DOCKER, PREMA_IN=given, PREMA_OUT=out)
    assert done.returncode == 0, done.stderr
    services = yaml.safe_load(done.stdout)["services"]
    mounts = {
        (name, mount["target"]): ((DOCKER / mount["source"]).resolve(), mount.get("read_only", False))
        for name, service in services.items()
        for mount in service["volumes"]
        if isinstance(mount, dict) and mount["type"] == "bind" and mount["target"] in ("/in", "/out")
    }
    assert mounts == {
        ("server", "/in"): ((DOCKER / given).resolve(), True),
        ("loadgen", "/in"): ((DOCKER / given).resolve(), True),
        ("loadgen", "/out"): ((DOCKER / out).resolve(), False),
    }


def test_the_health_check_tells_ready_from_unready_and_stopped(server, tmp_path):
    def check(port):
        script = DOCKER / "healthcheck.py"
        done = run(sys.executable, script, PREMA_HTTP_ADDRESS="0.0.0.0", PREMA_HTTP_PORT=port)
        return done.returncode, done.stderr

    assert check(server.address.split(":")[1]) == (0, "")
    (tmp_path / "broken").mkdir()
    (tmp_path / "broken" / "npu.toml").write_text("latency_ms = -1\n")
    with ServerProcess("--model-repository", tmp_path, "--exit-on-error=false") as unready:
        port = unready.address.split(":")[1]
        code, message = check(port)
        assert code == 1 and message.startswith("Not ready: HTTP")
    code, message = check(port)
    assert code == 1 and "refused" in message


def test_with_no_trace_one_is_generated_for_the_servers_models(server, tmp_path):
    command = [DOCKER / "replay.sh", "--out", tmp_path, "--json"]
    done = run(*command, PREMA_URL=server.url, PREMA_REQUESTS=30, PREMA_MODEL_REPOSITORY="models")
    assert done.returncode == 0, done.stderr
    summary = json.loads(done.stdout)
    assert summary["overall"]["ok"] == 30 and set(summary["by_model"]) == {"long", "mid", "short"}


def test_a_given_trace_is_replayed_and_a_missed_rule_sets_the_exit_code(server, tmp_path):
    (tmp_path / "my trace.csv").write_text("arrival_ms,model\n0,long\n")
    command = [DOCKER / "replay.sh", "--out", "out", "--json", "--require", "p99<=1ms"]
    done = run(*command, cwd=tmp_path, PREMA_URL=server.url, PREMA_TRACE="my trace.csv")
    assert (done.returncode, json.loads(done.stdout)["overall"]["ok"]) == (1, 1)


@pytest.mark.parametrize("variables", [{"PREMA_REQUESTS": "many"}, {"PREMA_TRACE": "absent.csv"}])
def test_a_bad_setting_is_named(server, tmp_path, variables):
    done = run(DOCKER / "replay.sh", "--out", tmp_path, PREMA_URL=server.url, **variables)
    assert done.returncode == 2 and next(iter(variables.values())) in done.stderr
