import socket
import subprocess
import sys
import venv
from pathlib import Path

import httpx
import pytest

import prema
from prema.testing import ServerProcess, ServerStartError

PREMA = Path(sys.executable).with_name("prema")


def policy(server):
    return httpx.get(f"{server.url}/v2/npu/config", trust_env=False).json()["policy"]


def test_settings_are_inherited_but_ports_and_addresses_are_not(monkeypatch):
    monkeypatch.setenv("PREMA_POLICY", "hpf")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for kind in ("HTTP", "GRPC", "METRICS"):
            monkeypatch.setenv(f"PREMA_{kind}_ADDRESS", "127.0.0.2")
            monkeypatch.setenv(f"PREMA_{kind}_PORT", str(taken.getsockname()[1]))
        with ServerProcess() as server:
            assert policy(server) == "hpf"
            assert all("127.0.0.1:" in each for each in (server.url, server.grpc_address, server.metrics_url))


def test_no_setting_is_inherited_on_request(monkeypatch):
    monkeypatch.setenv("PREMA_POLICY", "hpf")
    monkeypatch.setenv("PREMA_MODEL_REPOSITORY", "absent")
    with ServerProcess(inherit_settings=False) as server:
        assert policy(server) == "prema"


@pytest.fixture
def bare_python(tmp_path):
    """An environment with what `pip install --no-deps` gives, and an old NumPy's record."""
    venv.create(tmp_path / "bare", symlinks=True)
    [site] = tmp_path.glob("bare/lib/*/site-packages")
    (site / "prema").symlink_to(Path(prema.__file__).parent)
    needs = ["click>=8.2", "numpy>=2.0.2", "rich<99,>=13.9", 'onnx>=1.17; extra == "onnx"']
    records = {
        "prema": "".join(f"Requires-Dist: {each}\n" for each in needs),
        "numpy": "Version: 1.26.4\n",
        "rich": "Version: 13.10.0\n",
    }
    for name, text in records.items():
        (site / f"{name}-1.dist-info").mkdir()
        (site / f"{name}-1.dist-info" / "METADATA").write_text(f"Name: {name}\n{text}")
    return tmp_path / "bare" / "bin" / "python"


def test_without_the_dependencies_it_asks_for_another_environment_and_then_uses_it(bare_python, tmp_path):
    def start(arguments):
        code = f"from prema.testing import *\nwith ServerProcess({arguments}) as server: print(server.url)"
        return subprocess.run([bare_python, "-c", code], cwd=tmp_path, capture_output=True, text=True)

    message = start("").stderr.splitlines()[-1]
    assert "it lacks click, numpy>=2.0.2 (it has 1.26.4). Install prema in another environment" in message
    assert start(f"executable={str(PREMA)!r}").stdout.startswith("http://127.0.0.1:")


@pytest.mark.parametrize(
    ("executable", "reason"),
    [
        ("absent/prema", "No such file"),
        ("./", "Permission denied"),
        ("true", "it ended with 0"),
        (sys.executable, "can't open file"),
    ],
)
def test_a_wrong_executable_is_named_with_the_reason(tmp_path, executable, reason):
    with pytest.raises(ServerStartError) as failure, ServerProcess(executable=executable, cwd=tmp_path):
        pass
    message = str(failure.value)
    assert message.startswith(f"{executable} is not a working prema command") and reason in message


def test_another_environments_own_message_is_passed_on():
    with (
        pytest.raises(ServerStartError, match=r"^prema: .*--speed"),
        ServerProcess("--speed=0", executable=PREMA),
    ):
        pass
