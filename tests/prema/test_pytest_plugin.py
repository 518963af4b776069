import subprocess
import sys

import pytest

from prema.pytest_plugin import _split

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

@pytest.mark.prema("--policy", "triton", "--overlay", "timings")
def test_a_server_of_its_own(prema_url):
    config = json.loads(get(prema_url + "/v2/npu/config"))
    assert (config["policy"], config["speed"]) == ("triton", "max")
    assert json.loads(get(prema_url + "/v2/npu/models")) == ["m", "extra"]

@pytest.mark.prema("--fault-error-rate", "nan")
def test_a_mistake(prema_url):
    pass
"""


def test_in_a_project_with_its_own_app(tmp_path, monkeypatch):
    monkeypatch.setenv("PREMA_GRPC_PORT", "not a port")
    monkeypatch.setenv("PREMA_BUILTIN_MODELS", "true")
    files = {
        "timings/extra/npu.toml": "latency_ms = 1",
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


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (r"--model-repository tests\models", ["--model-repository", r"tests\models"]),
        (
            r"""'my tests\a' "C:\my tests\b" \\host\share""",
            [r"my tests\a", r"C:\my tests\b", r"\\host\share"],
        ),
        (r'my\ models "a \"b\""', ["my models", 'a "b"']),
        ("--speed max\n--model-repository models\\", ["--speed", "max", "--model-repository", "models\\"]),
    ],
)
def test_backslashes_are_kept_and_quotes_group(text, words):
    assert _split(text) == words


def test_an_open_quote_is_named():
    with pytest.raises(pytest.fail.Exception, match="Close the open quote in prema_args"):
        _split('--model-repository "models')


def test_the_settings_reach_the_named_executable_from_any_folder(tmp_path):
    (tmp_path / "my tools").mkdir()
    (tmp_path / "my tools" / "prema").write_text('#!/bin/sh\nprintf "prema: given %s\\n" "$*"\n')
    (tmp_path / "my tools" / "prema").chmod(0o755)
    (tmp_path / "pytest.ini").write_text(
        "[pytest]\nprema_executable = my tools/prema\nprema_args = --model-repository tests\\models"
    )
    (tmp_path / "tests").mkdir()
    (tmp_path / "tests" / "test_it.py").write_text("def test_it(prema_url): pass")
    done = subprocess.run(
        [sys.executable, "-m", "pytest"], cwd=tmp_path / "tests", capture_output=True, text=True
    )
    assert "prema: given serve" in done.stdout and r"--model-repository tests\models" in done.stdout
