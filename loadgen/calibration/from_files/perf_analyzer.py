"""Reads the CSV that perf_analyzer writes with `-f`: a row of means in microseconds for each load.

It names neither the model nor the batch size. For an ensemble, each step has a file `STEP_vN.FILE` beside it.
"""

import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from loadgen.calibration.from_files.evidence import MAX_BATCH, MAX_TIME_MS, Findings
from npu_sim.errors import InputError
from npu_sim.files.numbers import to_decimal
from npu_sim.files.table import Table

_LOADS = ("concurrency", "request_rate")
_COMPUTE = ("server_compute_input", "server_compute_infer", "server_compute_output")
_OLD_COMPUTE = ("server_compute",)
_OUTSIDE = ("client_send", "network_server_send_recv", "client_recv")
_NAMED = re.compile(r"(?P<model>[^=]+?)(?::(?P<batch>[^=:]*))?=(?P<path>.+)", re.DOTALL)
_FILE_NAME = re.compile(r"(?P<model>.+?)(?:-b(?P<batch>[0-9]+))?(?:\.(?i:csv|tsv|txt))?(?:\.gz)?", re.DOTALL)
_STEP_FILE = r"(?P<model>.+)_v-?[0-9]*\."


class _Report(NamedTuple):
    path: Path
    model: str
    batch: int
    is_guessed: bool  # from the file's name


class _Row(NamedTuple):
    load: float
    kind: str  # one of _LOADS
    compute_ms: float
    outside_ms: float


def read_perf_analyzer(
    given: Iterable[str | Path], findings: Findings, note: Callable[[str], object]
) -> None:
    """Add a compute time and an overhead from each `FILE` or `MODEL[:BATCH]=FILE`, and from its steps' files."""
    reports = list(dict.fromkeys(map(_report, given)))
    steps = {report: _step_files(report.path) for report in reports}
    of_steps = {path for files in steps.values() for path in files}
    for report in reports:
        if report.is_guessed and report.path in of_steps:  # as `*.csv` gives them
            continue
        row, has_latencies = _lightest_row(report.path)
        step_name = None if has_latencies else re.match(_STEP_FILE, report.path.name)
        if report.is_guessed:
            report = report._replace(model=step_name["model"]) if step_name else report
            note(
                f"{report.path} is taken as model {report.model!r} at batch {report.batch}, going by its name. "
                "MODEL:BATCH=FILE says otherwise."
            )
        evidence = findings[report.model]
        if row.outside_ms:
            evidence.probed_overheads.append(row.outside_ms)
        if not steps[report]:
            _add_compute(report, row, findings)
        for path, step in steps[report].items():
            evidence.is_ensemble = True
            note(f"{path} is taken as its step {step!r}, at the same batch.")
            _add_compute(report._replace(path=path, model=step), _lightest_row(path)[0], findings)


def _report(given: str | Path) -> _Report:
    named = None if os.path.lexists(given) else _NAMED.fullmatch(str(given))
    path = Path(os.path.expanduser(named["path"] if named else given))
    found = named or _FILE_NAME.fullmatch(path.name)
    if found is None:
        raise InputError(f"--perf-analyzer '{given}' is not a file. Give FILE or MODEL:BATCH=FILE.")
    batch = "1" if found["batch"] is None else found["batch"]
    if not re.fullmatch(r"[0-9]{1,8}", batch) or not 1 <= int(batch) <= MAX_BATCH:
        raise InputError(
            f"--perf-analyzer {given}: '{batch}' is not a batch size. Write it as detect:8=FILE."
        )
    return _Report(path, found["model"], int(batch), is_guessed=named is None)


def _step_files(path: Path) -> dict[Path, str]:
    """Each step's file, with its model."""
    pattern = re.compile(_STEP_FILE + re.escape(path.name))
    beside = ((each, pattern.fullmatch(each.name)) for each in sorted(path.parent.glob("*_v*")))
    return {each: found["model"] for each, found in beside if found}


def _add_compute(report: _Report, row: _Row, findings: Findings) -> None:
    if row.compute_ms < 1e-6:
        raise InputError(
            f"{report.path}: its Server Compute times are 0, as from a server without statistics. "
            "Measure that server with --url."
        )
    evidence = findings[report.model]
    evidence.probed[report.batch].append(row.compute_ms)
    if (row.kind, row.load) != ("concurrency", 1):
        evidence.remarks.append(
            f"The lightest load in {report.path.name} is a {row.kind.replace('_', ' ')} of {row.load:g}, so its "
            f"time is too long for batch {report.batch} if the server joined requests. Concurrency 1 avoids that."
        )


def _lightest_row(path: Path) -> tuple[_Row, bool]:
    """The row in which the server is least likely to have joined requests; and whether the file has latencies."""
    keys, chunks = Table(path).chunks(lambda row: any(key in row for key in _LOADS))
    kind = next((key for key in _LOADS if key in keys), None)
    if kind is None:
        raise InputError(
            f"{path}: there is no column Concurrency or Request Rate. Give the file that perf_analyzer -f writes."
        )
    compute = _OLD_COMPUTE if _OLD_COMPUTE[0] in keys else _COMPUTE
    missing = [key for key in (*compute, *_OUTSIDE) if key not in keys]
    if missing:
        raise InputError(
            f"{path}: there is no column {missing[0].replace('_', ' ').title()}. Give the file as perf_analyzer -f "
            "wrote it or, if the server has no statistics, measure it with --url."
        )
    rows = []
    for chunk in chunks:
        loads = chunk.numbers(kind, _number, whole=kind == "concurrency")
        compute_ms, outside_ms = (
            [
                sum(parts) / 1e3
                for parts in zip(*(chunk.numbers(key, _number, whole=True) for key in group), strict=True)
            ]
            for group in (compute, _OUTSIDE)
        )
        rows += [_Row(load, kind, *times) for load, *times in zip(loads, compute_ms, outside_ms, strict=True)]
    if not rows:
        raise InputError(f"{path}: there are no rows below the header. Run perf_analyzer until it is stable.")
    return min(rows, key=lambda row: row.load), any(key.endswith("_latency") for key in keys)


def _number(text: str) -> float:
    return float(to_decimal(text, 0, MAX_TIME_MS * 1e3 / len(_COMPUTE)))
