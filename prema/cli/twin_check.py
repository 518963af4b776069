"""`prema calibrate --check`: the table of a twin beside its server."""

from __future__ import annotations

import statistics
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import click

from npu_sim.errors import PremaError
from prema.cli.terminal import note, print_table

if TYPE_CHECKING:
    from loadgen.calibration.check_figures import Comparison


def run_check(
    twin: Path,
    url: str,
    *,
    out: Path,
    models: Sequence[str] | None = None,
    headers: Mapping[str, str] | None = None,
    input_data: Path | None = None,
    seed: int = 0,
    seconds: float = 20.0,
    repositories: Sequence[Path] = (),
) -> None:
    """Check a twin against its server, and print the result. A large error is a result, not a failure."""
    from loadgen.calibration.check import check_twin

    check = check_twin(
        twin,
        url,
        out=out,
        models=models,
        headers=headers,
        input_data=input_data,
        seed=seed,
        seconds=seconds,
        repositories=repositories,
        note=note,
    )
    if check.comparisons:
        _print(check.comparisons)
    note(*(f"Warning: {each}" for each in check.warnings))
    if check.failure:
        raise PremaError(check.failure)
    if check.comparisons:
        note(f"Wrote {out / 'check.png'} and {out / 'check.json'}.")
    if check.interrupted:
        raise KeyboardInterrupt
    if not check.comparisons:
        raise PremaError("No model could be checked. The reasons are above.")


def _print(comparisons: Sequence[Comparison]) -> None:
    from loadgen.calibration.check_figures import PERCENTS

    any_rejected = any(each.measured.rejected or each.predicted.rejected for each in comparisons)
    header = ["model", "load", "a second", "ok"]
    header += [title for percent in PERCENTS for title in (f"p{percent} ms", "twin", "error")]
    rows = []
    for each in comparisons:
        row = [each.label, each.load, f"{each.rate_rps:,.1f}", f"{each.measured.successes:,}"]
        row += [cell for percent in PERCENTS for cell in _cells(each, percent)]
        rejected = [f"{side.rejected:.1%}" for side in (each.measured, each.predicted)]
        rows.append(row + rejected if any_rejected else row)
    print_table([*header, "rejected", "twin"] if any_rejected else header, rows, text_columns=2)
    errors = [each.error(percent) for each in comparisons for percent in (50, 95)]
    sizes = [abs(error) for error in errors if error is not None]
    if sizes:
        click.echo(
            f"At p50 and p95, the median error is {statistics.median(sizes):.0%} and the worst {max(sizes):.0%}."
        )


def _cells(comparison: Comparison, percent: int) -> list[str]:
    """The measured latency, the predicted one and the error."""
    sides, error = (comparison.measured, comparison.predicted), comparison.error(percent)
    cells = [f"{side.latency_ms[percent]:,.1f}" if side.latency_ms else "-" for side in sides]
    doubt = "" if comparison.measured.supports(percent) else "?"
    return [*cells, "-" if error is None else f"{doubt}{round(100 * error):+d}%"]
