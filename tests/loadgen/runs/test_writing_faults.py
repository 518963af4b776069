import itertools
import resource
import subprocess
import sys
import time
from pathlib import Path

import pytest

from loadgen import read_run, simulate
from loadgen.studies.overview import write_comparison
from npu_sim import InputError, SimConfig


@pytest.fixture(autouse=True)
def no_bytecode(monkeypatch):
    """Under a limit on files' size, Python would cache bytecode that is cut short, and fail on it ever after."""
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


@pytest.fixture
def earlier(tmp_path, trace_of):
    simulate(trace_of("arrival_s,model\n0,vgg16\n")).write(tmp_path / "run")
    (tmp_path / "long.csv").write_text(
        "arrival_s,model\n" + "".join(f"{row},alexnet\n" for row in range(30_000))
    )
    return files(tmp_path / "run")


def test_an_earlier_run_is_moved_aside_and_the_user_is_told(prema, tmp_path, earlier):
    (tmp_path / "run" / "notes.txt").write_text("mine")
    assert "earlier/1" in prema("simulate", "run/requests.csv", "--policy", "fcfs", "--out", "run").stderr
    assert files(tmp_path / "run" / "earlier" / "1") == earlier
    assert (tmp_path / "run" / "notes.txt").read_text() == "mine"


def test_no_room_to_write_keeps_the_earlier_run_and_still_shows_the_figures(prema, tmp_path, earlier):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))

    done = prema("simulate", "long.csv", "--out", "run", exit_code=1, preexec_fn=limit)
    assert "Could not write in run" in done.stderr.splitlines()[-1]
    assert "30,000" in done.stdout
    assert (files(tmp_path / "run"), len(list((tmp_path / "run").iterdir()))) == (earlier, len(earlier))


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="no /dev/full")
def test_no_room_for_standard_output_is_one_line():
    with open("/dev/full", "w") as full:
        done = subprocess.run(
            [sys.executable, "-m", "prema", "models", "--json"],
            stdout=full,
            stderr=subprocess.PIPE,
            text=True,
        )
    assert (done.returncode, done.stderr) == (1, "prema: No space left on device.\n")


def test_a_kill_while_writing_leaves_the_earlier_run(tmp_path, earlier):
    command = [sys.executable, "-P", "-m", "prema", "simulate", "long.csv", "--out", "run", "--timeline"]
    with subprocess.Popen(
        command, cwd=tmp_path, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as process:
        while process.poll() is None and not list(tmp_path.glob("run/.unfinished-*/requests.csv")):
            time.sleep(0.002)
        process.kill()
    assert process.returncode == -9
    assert files(tmp_path / "run") == earlier


@pytest.mark.parametrize("last_move", range(6))
def test_a_stop_between_any_two_moves_loses_nothing_and_mixes_nothing(
    tmp_path, trace_of, earlier, monkeypatch, last_move
):
    moves, rename = itertools.count(), Path.rename

    def stopping(path, target):
        if next(moves) == last_move:
            raise KeyboardInterrupt
        return rename(path, target)

    monkeypatch.setattr(Path, "rename", stopping)
    with pytest.raises(KeyboardInterrupt):
        simulate(trace_of("arrival_s,model\n0,alexnet\n"), SimConfig("fcfs")).write(tmp_path / "run")
    assert files(tmp_path / "run") | files(tmp_path / "run" / "earlier" / "1") == earlier
    if last_move:
        with pytest.raises(InputError):
            read_run(tmp_path / "run")


def test_the_users_files_stay_unless_their_name_is_needed_and_none_is_lost(tmp_path, trace_of):
    out, run = tmp_path / "out", simulate(trace_of("arrival_s,model\n0,alexnet\n"))
    out.mkdir()
    for name in ("requests.csv", "timeline.json", "earlier", "summary.json"):
        (out / name).write_text("mine")
    (out / "report.html").symlink_to("nowhere")
    for _ in range(2):
        write_comparison([run], out)
    assert {name for name, content in files(out).items() if content == b"mine"} == {
        "requests.csv",
        "timeline.json",
        "earlier",
    }
    assert files(out / "earlier-2/1") == {"summary.json": b"mine"}
    assert (out / "earlier-2/1/report.html").is_symlink()


def test_a_comparison_with_no_room_still_shows_every_run(prema, tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))

    (tmp_path / "t.csv").write_text("arrival_s,model\n0,alexnet\n")
    done = prema("compare", "t.csv", "--policy", "fcfs,sjf", "--jobs", 1, exit_code=1, preexec_fn=limit)
    assert "Could not write in runs/compare:" in done.stderr.splitlines()[-1]
    assert [line.split()[0] for line in done.stdout.splitlines()[-2:]] == ["fcfs", "sjf"]
