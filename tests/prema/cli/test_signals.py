"""Real signals to the real command. A live replay's are in tests/loadgen/remote, and a sweep's in studies."""

import json
import signal
import subprocess
import sys
import time
from contextlib import ExitStack

import httpx
import psutil
import pytest

from loadgen import read_run
from prema.testing import ServerProcess

# It stops for good at one request, and says so.
STUCK_POLICY = """
import pathlib, time
from npu_sim import RankedPolicy

class Stuck(RankedPolicy):
    def rank(self, task, now):
        if task.id == 4500:
            pathlib.Path("reached").touch()
            time.sleep(100)
        return task.id
"""


@pytest.fixture
def start(tmp_path):
    (tmp_path / "mine.py").write_text(STUCK_POLICY)
    (tmp_path / "t.csv").write_text("arrival_s,model\n" + "".join(f"{row},alexnet\n" for row in range(5000)))
    with ExitStack() as stack:

        def start(*arguments, until="reached"):
            command = [sys.executable, "-P", "-m", "prema", *arguments, "--out", "run"]
            pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
            process = stack.enter_context(subprocess.Popen(command, cwd=tmp_path, text=True, **pipes))
            stack.callback(process.kill)
            while not list(tmp_path.glob(until)):
                assert process.poll() is None, process.communicate()
                time.sleep(0.002)
            return process

        yield start


def test_simulate_keeps_a_partial_run_though_the_signal_comes_again(start, tmp_path):
    process = start("simulate", "t.csv", "--policy", "mine:Stuck", "--require", "p50<1s")
    while process.poll() is None and not (tmp_path / "run/summary.json").exists():
        process.send_signal(signal.SIGHUP)
        time.sleep(0.002)
    process.communicate(timeout=30)
    run = read_run(tmp_path / "run")
    assert (run.partial, run.summary["statuses"]["ok"], run.summary["verdict"]["passed"]) == (
        True,
        4095,
        False,
    )


def test_a_signal_while_the_folder_is_written_waits_for_it(start, tmp_path):
    process = start("simulate", "t.csv", "--timeline", until="run/.unfinished-*")
    process.terminate()
    printed = process.communicate(timeout=30)[0]
    run = read_run(tmp_path / "run")
    assert (process.returncode, run.partial, run.summary["statuses"]["ok"]) == (130, False, 5000)
    assert "5,000" in printed


def test_a_virtual_replay_frees_its_slot_or_names_a_server_that_stopped(start, tmp_path):
    with ServerProcess("--policy", "mine:Stuck", "--exit-timeout-secs", 0, cwd=tmp_path) as server:
        command = ("replay", "t.csv", "--url", server.url, "--clock", "virtual", "--require", "p50<1s")
        process = start(*command)
        process.terminate()
        assert "FAIL  A partial run meets no requirement" in process.communicate(timeout=30)[0]
        assert (process.returncode, read_run(tmp_path / "run").summary["statuses"]["ok"]) == (130, 3999)
        assert httpx.get(f"{server.url}/v2/npu/runs").json() == []

        (tmp_path / "reached").unlink()
        process = start(*command)
        server.process.terminate()
        assert "The server was shut down during the run" in process.communicate(timeout=30)[1]
    run = read_run(tmp_path / "run")
    assert (process.returncode, run.partial, run.summary["statuses"]["rejected"]) == (1, True, 0)


def test_the_demo_keeps_what_it_has_and_stops_its_server(tmp_path):
    def is_sending(pid):
        """Only the sender opens a second connection to the server."""
        return len(psutil.Process(pid).net_connections("tcp")) > 1

    command = [sys.executable, "-P", "-m", "prema", "demo", "--json"]
    with subprocess.Popen(
        command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as process:
        while not is_sending(process.pid):
            assert process.poll() is None
            time.sleep(0.02)
        [server] = psutil.Process(process.pid).children()
        process.terminate()
        printed = json.loads(process.communicate(timeout=30)[0])
    assert (process.returncode, list(printed), server.is_running()) == (130, ["fcfs"], False)
    assert read_run(tmp_path / "runs/demo/fcfs+drain").partial
