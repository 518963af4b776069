"""Sweeps with real processes: local ones, and a Dask scheduler with two workers."""

import json
import os
import pickle
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, closing
from types import SimpleNamespace

import psutil
import pytest

from loadgen.studies.executors import LocalExecutor
from loadgen.studies.pickling import unpack_result
from loadgen.studies.store import ResultStore

pytestmark = pytest.mark.usefixtures("signals_not_ignored")

# While the file that GATE names exists, a worker that reaches this policy says so and stays there.
POLICY = """
import os, pathlib, time
from npu_sim import RankedPolicy

class Gated(RankedPolicy):
    def __init__(self, config):
        super().__init__(config)
        gate = pathlib.Path(os.environ.get("GATE", "no gate"))
        if gate.exists():
            gate.with_name(f"reached-{os.getpid()}").touch()
        while gate.exists():
            time.sleep(0.02)

    def rank(self, task, now):
        return task.remaining_cycles / task.weight
"""
COMPARE = ("compare", "t.csv", "--load", "0.9", "--models", "own,speech", "--model-repository", "models")
SCHEDULERS = ("--policy", "fcfs,prema,mine:Gated", "--npus", "2")


def wait_for(found):
    for _ in range(3000):
        if value := found():
            return value
        time.sleep(0.02)
    raise AssertionError("it never happened")


@pytest.fixture
def project(tmp_path):
    (tmp_path / "mine.py").write_text(POLICY)
    (tmp_path / "t.csv").write_text("arrival_ms\n" + "\n".join(map(str, range(300))))
    (tmp_path / "models" / "own").mkdir(parents=True)
    (tmp_path / "models" / "own" / "npu.toml").write_text('like = "vgg16"')
    (tmp_path / "gate").touch()
    return tmp_path


def start(stack, folder, *command, gate=None):
    environment = {**os.environ, **({"GATE": str(gate)} if gate else {})}
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", *command], cwd=folder, env=environment, text=True, start_new_session=True,
        stdout=subprocess.DEVNULL, stderr=subprocess.PIPE if command[0] == "prema" else subprocess.DEVNULL,
    )  # fmt: skip
    stack.enter_context(process)
    stack.callback(process.kill)
    return process


def files(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def interrupt_after_two_runs(project, number):
    with ExitStack() as stack:
        process = start(
            stack, project, "prema", *COMPARE, *SCHEDULERS, "--out", "resumed", gate=project / "gate"
        )
        [marker] = wait_for(
            lambda: len(list(project.glob("resumed/.resume/[!.]*"))) == 2 and list(project.glob("reached-*"))
        )
        os.killpg(process.pid, number)
        said = process.communicate(timeout=30)[1]
    assert said.split("Finished runs are kept")[1].split("\n", 1)[1].split() == ["prema:", "Interrupted."]
    assert process.returncode == 130
    assert not psutil.pid_exists(int(marker.name.partition("-")[2]))
    assert not (project / "resumed" / "summary.json").exists()


def test_an_interrupted_sweep_resumes_and_leaves_no_workers(project, prema):
    interrupt_after_two_runs(project, signal.SIGINT)
    assert "Resumed with 2 finished runs" in prema(*COMPARE, *SCHEDULERS, "--out", "resumed").stderr
    prema(*COMPARE, *SCHEDULERS, "--out", "whole", "--jobs", 1)
    assert files(project / "resumed") == files(project / "whole")


def test_results_from_before_a_change_to_a_policys_neighbour_are_not_resumed(project, prema):
    (project / "helper.py").write_text("FACTOR = 1")
    interrupt_after_two_runs(project, signal.SIGHUP)
    (project / "helper.py").write_text("FACTOR = 2")
    (project / "resumed/.resume/notes.txt").write_text("mine")
    assert "Resumed" not in prema(*COMPARE, *SCHEDULERS, "--out", "resumed", "--jobs", 1).stderr
    assert [path.name for path in (project / "resumed/.resume").iterdir()] == ["notes.txt"]


def test_results_from_before_a_change_to_our_code_are_not_resumed(tmp_path, monkeypatch):
    (tmp_path / "ours").mkdir()
    monkeypatch.setattr("npu_sim.__path__", [str(tmp_path / "ours")])

    def key_with(source):
        (tmp_path / "ours/engine.py").write_text(source)
        return ResultStore(tmp_path).key(b"task")

    assert key_with("old") == key_with("old") != key_with("new")


@pytest.mark.parametrize("theirs", [".resume", ".resume/" + "a" * 64])
def test_a_resume_of_the_users_own_is_left_alone(tmp_path, theirs):
    (tmp_path / theirs).parent.mkdir(exist_ok=True)
    (tmp_path / theirs).write_text("mine")
    key = ResultStore(tmp_path).key(b"task")
    ResultStore(tmp_path).put(key, b"result")
    assert ResultStore(tmp_path).get(key) == b"result"
    ResultStore(tmp_path).clear()
    assert [path.name for path in tmp_path.iterdir()] == [".resume"]
    assert (tmp_path / theirs).read_text() == "mine"


def test_windows_gets_no_more_jobs_than_its_pool_takes(monkeypatch):
    monkeypatch.setattr("loadgen.studies.executors.sys", SimpleNamespace(platform="win32"))
    with closing(LocalExecutor(64)) as executor:
        assert executor.capacity() == 61


def test_a_cluster_that_loses_a_worker_gives_the_local_results(project, prema, tmp_path_factory):
    elsewhere = tmp_path_factory.mktemp("workers")  # has neither the trace, the model nor the policy
    on_loopback = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    with ExitStack() as stack:
        start(
            stack, elsewhere, "dask", "scheduler", *on_loopback, "--port", "0", "--scheduler-file", "s.json"
        )
        scheduler_file = elsewhere / "s.json"
        address = json.loads(wait_for(lambda: scheduler_file.exists() and scheduler_file.read_text()))[
            "address"
        ]
        worker = ("dask", "worker", address, *on_loopback, "--nthreads", "1", "--no-nanny")
        workers = {start(stack, elsewhere, *worker, gate=project / "gate").pid for _ in range(2)}
        process = start(
            stack, project, "prema", *COMPARE, *SCHEDULERS, "--out", "cluster", "--cluster", address
        )
        [marker] = wait_for(lambda: list(project.glob("reached-*")))
        doomed = int(marker.name.partition("-")[2])
        assert doomed in workers
        os.kill(doomed, signal.SIGKILL)
        (project / "gate").unlink()
        assert "Traceback" not in process.communicate(timeout=90)[1]
        assert process.returncode == 0
        plan = ("plan", *COMPARE[1:], "--policy", "sjf", "--seeds", 2, "--require", "antt<1.2", "--json")
        assert prema(*plan, "--cluster", address).stdout == prema(*plan).stdout
    prema(*COMPARE, *SCHEDULERS, "--out", "local")
    assert files(project / "cluster") == files(project / "local")


def test_a_kept_result_can_hold_nothing_that_runs():
    with pytest.raises(pickle.UnpicklingError):
        unpack_result(pickle.dumps(print))
