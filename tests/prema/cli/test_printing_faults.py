"""A command's results are written whatever becomes of its standard output and error."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from loadgen import read_run
from prema.testing import ServerProcess

NAME = "模型"
TRACE = ("t.csv", "--model-repository", "models", "--require", f"{NAME}.max<=10ms", "--out", "out")


@pytest.fixture
def start(tmp_path):
    (tmp_path / "models" / NAME).mkdir(parents=True)
    (tmp_path / "models" / NAME / "npu.toml").write_text("latency_ms = 1")
    (tmp_path / "t.csv").write_text(f"arrival_s,model\n0,{NAME}\n", encoding="utf-8")

    def start(*arguments, redirections="", stdout=subprocess.PIPE, encoding="utf-8"):
        shell = ["sh", "-c", f'exec "$@" {redirections}', "sh"]
        return subprocess.run(
            [*shell, sys.executable, "-P", "-m", "prema", *arguments],
            cwd=tmp_path,
            stdout=stdout,
            stderr=subprocess.PIPE,
            env=os.environ | {"PYTHONIOENCODING": encoding},
        )

    return start


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_a_name_that_cannot_be_encoded(start, tmp_path, encoding):
    done = start("simulate", *TRACE, encoding=encoding)
    assert (done.returncode, done.stdout.count(b"PASS")) == (0, 1)
    assert list(read_run(tmp_path / "out").summary["by_model"]) == [NAME]


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="no /dev/full")
def test_no_room_for_either_stream(start, tmp_path):
    done = start("compare", *TRACE, "--policy", "fcfs", redirections=">/dev/full 2>/dev/full")
    assert done.returncode == 1
    assert json.loads((tmp_path / "out/summary.json").read_text())["passed"]


def test_a_reader_that_has_gone(start, tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    done = start("simulate", *TRACE, stdout=writer)
    os.close(writer)
    assert done.returncode == 1
    assert done.stderr.splitlines()[-1].startswith(b"Wrote out")
    assert not read_run(tmp_path / "out").failed


def test_a_live_replay_with_every_stream_closed(start, tmp_path):
    with ServerProcess("--model-repository", tmp_path / "models") as server:
        done = start("replay", "t.csv", "--url", server.url, "--out", "out", redirections="<&- >&- 2>&-")
    assert done.returncode == 0
    assert not read_run(tmp_path / "out").failed
