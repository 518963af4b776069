"""Reads a run folder back. It needs neither the run's models nor its policy."""

import json
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from loadgen.publish import SUMMARY
from loadgen.records.record import LIVE_COLUMNS, STATUSES
from loadgen.records.summary import FORMAT_VERSION
from loadgen.runs.folder import NUMBER_COLUMNS
from loadgen.runs.run import Run
from loadgen.traces.read import read_trace
from loadgen.traces.trace import Integers, texts
from npu_sim.errors import InputError, require_known
from npu_sim.files.numbers import to_decimal, to_whole
from npu_sim.files.table import Table
from npu_sim.files.text import located
from npu_sim.parts import NO_VALUE, format_pauses, parse_pauses


def read_summary(folder: Path) -> dict[str, Any]:
    """The `summary.json` of a saved folder, if it has a format that we can read."""
    path = folder / SUMMARY
    try:
        summary = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        problem = f"it has no {SUMMARY}" if folder.is_dir() else "there is no such folder"
        raise InputError(
            f"{folder} is not a saved run: {problem}. Give the folder that --out named."
        ) from None
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}.") from None
    except (ValueError, RecursionError):
        raise InputError(f"{path} is cut short or damaged. Copy it again, or repeat the run.") from None
    version = summary.get("format_version") if isinstance(summary, dict) else None
    if not isinstance(version, int):
        raise InputError(f"{path} is not a run's summary: it has no format_version.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format {version}, newer than this prema's {FORMAT_VERSION}. Upgrade prema."
        )
    return dict(summary)


def read_run(folder: Path | str) -> Run:
    """The run saved in `folder`. Written again, it gives the same files."""
    folder = Path(folder)
    summary, path = read_summary(folder), folder / "requests.csv"
    if "overall" not in summary:
        raise InputError(f"{folder} does not hold a single run. Give a folder that has requests.csv.")
    trace, (columns, pauses) = read_trace(path), _read_results(path)
    if (np.diff(trace.line) < 0).any():
        trace = trace.take(np.argsort(trace.line))
    if not _ends_a_line(path):
        raise InputError(
            f"{path} looks cut short: its last row has no line break. Copy it again, or add one."
        )
    try:
        if len(trace) != summary["overall"]["requests"]:
            raise InputError(
                f"{path} is cut short or edited: {SUMMARY} expects {summary['overall']['requests']:,} whole rows. "
                "Copy it again, or repeat the run."
            )
        trace = replace(trace, name=summary["config"]["trace"], options=None, notes=tuple(summary["notes"]))
        run = Run(
            trace,
            summary["config"],
            columns,
            texts(pauses),
            summary["partial"],
            summary["warnings"],
        )
        unfit = (columns["isolated_ns"] <= 0) | (columns["latency_ns"] <= 0)
        lacking = (trace.priority == 0) | (run.has_status("ok") & unfit)
        if lacking.any():
            line = trace.line[lacking.argmax()]
            raise InputError(
                f"{path}, line {line}: its priority, isolated_ms or latency_ms is missing. Restore it."
            )
        _ = run.summary, run.scheduler  # so that a damaged configuration shows here
    except InputError:
        raise
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{folder} is damaged ({error!r}). Copy it again, or repeat the run.") from None
    return run


def _ends_a_line(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(-2, 2)
        return bool(set(file.read()) & set(b"\r\n"))


def _read_results(path: Path) -> tuple[dict[str, Integers], list[str]]:
    keys, chunks = Table(path).chunks(lambda row: "arrival_s" in row)
    headings = {name: name.replace("_ns", "_ms") for name in NUMBER_COLUMNS}
    headings = {name: key for name, key in headings.items() if key in keys or name not in LIVE_COLUMNS}
    parts: dict[str, list[Integers]] = {name: [] for name in ("status", *headings)}
    pauses: list[str] = []
    with located(path):
        missing = [key for key in ("status", "model", "pauses", *headings.values()) if key not in keys]
        if missing:
            raise InputError(f"there is no column '{missing[0]}'. Give the file as the run wrote it.")
        for chunk in chunks:
            parts["status"].append(np.array(chunk.convert("status", _status_code), np.int64))
            for name, key in headings.items():
                whole = name == key
                parts[name].append(np.array(chunk.numbers(key, _number(whole), whole=whole), np.int64))
            pauses += chunk.convert("pauses", _pauses)
    return {name: np.concatenate(parts.pop(name)) for name in list(parts)}, pauses


def _status_code(text: str) -> int:
    require_known("status", [text.lower()], STATUSES)
    return STATUSES.index(text.lower())


def _number(whole: bool) -> Callable[[str], int]:
    if whole:
        return lambda text: to_whole(text, 0, 10**9) if text else NO_VALUE
    return lambda text: round(to_decimal(text, -1e12, 9e12) * 10**6) if text else NO_VALUE


def _pauses(text: str) -> str:
    return format_pauses(parse_pauses(text))
