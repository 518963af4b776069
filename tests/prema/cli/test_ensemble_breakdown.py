import json

import pytest

from tests.pipelines import write_overlay


@pytest.fixture
def show(prema, shared_data, tmp_path):
    recorded = shared_data / "triton" / "pipelines"
    overlay = write_overlay(recorded, tmp_path / "overlay")
    flags = ("--model-repository", recorded / "repository", "--overlay", overlay)
    return lambda *arguments: prema("models", *arguments, *flags).stdout


def test_branches_take_turns_on_one_npu(show):
    text = show("diamond")
    assert "Critical path, 500.000 ms: first > right > join" in text
    assert "steps share a worker" in text
    assert "700.000" in text.splitlines()[-1]


def test_branches_run_together_under_triton(show):
    described = json.loads(show("diamond", "--policy", "triton", "--json"))
    assert described["isolated_ms"] == 500
    assert [(step["name"], step["start_ms"], step["critical"]) for step in described["steps"]] == [
        ("first", 0, True),
        ("left", 100, False),
        ("right", 100, True),
        ("join", 400, True),
    ]


def test_a_nested_ensemble_gives_its_own_steps(show):
    steps = json.loads(show("nested", "--json"))["steps"]
    assert [(step["name"], step["after"], step["start_ms"]) for step in steps] == [
        ("left", [], 0),
        ("chain/first", ["left"], 200),
        ("chain/second", ["chain/first"], 300),
    ]
