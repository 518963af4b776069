"""A run that exits with 1 never shows passes alone."""

import pytest

from prema.cli.results import print_verdict


@pytest.mark.parametrize(
    ("ok", "error", "partial", "failures"),
    [
        (9, 0, False, []),
        (9, 1, False, ["1 request met an error."]),
        (0, 0, False, ["No request succeeded."]),
        (9, 2, True, ["A partial run meets no requirement.", "2 requests met an error."]),
    ],
)
def test_each_cause_of_failure_has_a_line(capsys, ok, error, partial, failures):
    verdict = {"requirements": [{"passed": True, "requirement": "p50<1s", "shown": "2 ms"}]}
    print_verdict({"verdict": verdict, "partial": partial, "statuses": {"ok": ok, "error": error}}, "a: ")
    lines = capsys.readouterr().out.splitlines()
    assert lines == ["PASS  a: p50<1s  (2 ms)", *(f"FAIL  a: {each}" for each in failures)]
