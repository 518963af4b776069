import subprocess
import sys

THEIR_TESTS = """
import json, sys, urllib.request
import pytest

def get(url):
    return urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url).read()

def test_nothing_heavy_is_imported():
    assert "prema.pytest_plugin" in sys.modules
    assert not {"prema_server", "npu_sim", "prema.testing"} & set(sys.modules)

def test_the_shared_server(prema_url, prema_server):
    import app
    assert app.THEIRS
    assert json.loads(get(prema_url + "/v2/npu/models")) == ["m"]
    assert b"nv_inference_count" in get(prema_server.metrics_url)
    assert prema_server.grpc_address.startswith("127.0.0.1:")

@pytest.mark.prema("--policy", "fcfs")
def test_a_server_of_its_own(prema_url):
    config = json.loads(get(prema_url + "/v2/npu/config"))
    assert (config["policy"], config["speed"]) == ("fcfs", "max")

@pytest.mark.prema("--fault-error-rate", "nan")
def test_a_mistake(prema_url):
    pass
"""


def test_in_a_project_with_its_own_app(tmp_path, monkeypatch):
    monkeypatch.setenv("PREMA_GRPC_PORT", "not a port")
    monkeypatch.setenv("PREMA_BUILTIN_MODELS", "true")
    files = {
        "app/__init__.py": "THEIRS = True",
        "models/m/npu.toml": "latency_ms = 1",
        "tests/test_theirs.py": THEIR_TESTS,
        "pytest.ini": "[pytest]\npythonpath = .\nprema_args = --model-repository models --speed max",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    command = [sys.executable, "-m", "pytest", "--strict-markers", "--strict-config"]
    done = subprocess.run(command, cwd=tmp_path / "tests", capture_output=True, text=True)
    assert "3 passed, 1 error" in done.stdout, done.stdout + done.stderr
    assert "did not start. prema: --fault-error-rate must be from 0 to 1" in done.stdout
