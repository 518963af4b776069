import json

import pytest

POLICY = """from npu_sim import RankedPolicy
class Mine(RankedPolicy):
    def rank(self, task, now):
        return task.remaining_cycles
"""


@pytest.fixture
def given(tmp_path, example_repository):
    (tmp_path / "t.csv").write_text("arrival_ms,model,priority\n0,long,low\n2,short,high\n")
    return "t.csv", "--model-repository", example_repository


def test_compare_then_redraw_without_the_policy(prema, tmp_path, given):
    (tmp_path / "mine.py").write_text(POLICY)
    chosen = ("--policy", "fcfs,mine:Mine", "--mechanism", "checkpoint", "--schedulers", "hpf+kill")
    done = prema("compare", *given, *chosen, "--require", "high.max<2ms", "--out", "c", "--json", exit_code=1)
    summary = json.loads(done.stdout)
    assert [
        (r["folder"], r["overall"]["latency_ms"]["max"], r["verdict"]["passed"]) for r in summary["runs"]
    ] == [
        ("fcfs+checkpoint", 10, False),
        ("mine-Mine+checkpoint", 11, True),
        ("hpf+kill", 13, True),
    ]
    assert summary["warnings"] == []
    (tmp_path / "mine.py").unlink()
    assert prema("report", "c", "--require", "high.max<10ms", "--timeline").stdout.count("PASS") == 3
    assert json.loads((tmp_path / "c/summary.json").read_text()) == summary
    assert "3 of 3 met every requirement" in (tmp_path / "c/report.html").read_text()
    assert (tmp_path / "c/hpf+kill/timeline.json").exists()

    prema("compare", *given, "--schedulers", "hpf+kill", "--out", "c")
    assert {path.name for path in (tmp_path / "c").iterdir() if path.is_dir()} == {"earlier", "hpf+kill"}
    assert json.loads(prema("report", "c/earlier/1", "--json", exit_code=1).stdout) == summary


def test_report_redraws_one_run_and_warns_of_different_requests(prema, tmp_path, given):
    prema("simulate", *given, "--out", "a")
    prema("simulate", *given, "--duration-s", 0.001, "--out", "b")
    before = {path.name: path.read_bytes() for path in (tmp_path / "a").iterdir()}
    (tmp_path / "a/report.html").unlink()
    prema("report", "a")
    assert {path.name: path.read_bytes() for path in (tmp_path / "a").iterdir()} == before
    done = prema("report", "a", "b")
    assert "requests differ" in done.stderr and "prema + dynamic #2" in done.stdout


def test_a_misspelt_scheduler_is_refused_before_any_work(prema, tmp_path, given):
    assert "kill" in prema("compare", *given, "--schedulers", "hpf+kil", exit_code=2).stderr
    assert not (tmp_path / "runs").exists()
