"""How a command that makes one run ends: its table, its folder and its exit code."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from prema.cli.options import Decorator, gathered, json_option, out_option
from prema.cli.terminal import (
    EXIT_FAILED,
    EXIT_INTERRUPTED,
    note,
    print_json,
    print_table,
    printable,
    progress_bar,
)

if TYPE_CHECKING:
    from loadgen import Run
    from loadgen.runs.simulate import Progress
    from loadgen.traces.workload import Workload


@dataclass(frozen=True)
class Output:
    folder: Path
    as_json: bool


def output_options(default_folder: str) -> Decorator:
    def build(out: Path | None, as_json: bool) -> Output:
        from loadgen.runs.publish import check_writable

        check_writable(out or Path(default_folder))
        return Output(out or Path(default_folder), as_json)

    return gathered("output", build, out=out_option(default_folder), as_json=json_option)


def _checked_requirements(
    context: click.Context, option: click.Parameter, texts: tuple[str, ...]
) -> tuple[str, ...]:
    if texts:
        from loadgen.runs.verdict import parse_requirement

        for text in texts:
            parse_requirement(text)
    return texts


require_option = click.option(
    "--require",
    "requirements",
    multiple=True,
    callback=_checked_requirements,
    metavar="RULE",
    help="An SLA that sets the exit code, such as 'high.p99<=20ms' or 'violations<1%'. May be repeated.",
)

timeline_option = click.option("--timeline", is_flag=True, help="Also write timeline.json, for Perfetto.")


@dataclass(frozen=True)
class Report:
    """What is wanted of a single run."""

    output: Output
    requirements: tuple[str, ...]
    timeline: bool


def report_options(default_folder: str) -> Decorator:
    parts = {
        "requirements": require_option,
        "timeline": timeline_option,
        "output": output_options(default_folder),
    }
    return gathered("report", Report, **parts)


def announce(workload: Workload, npus: int) -> None:
    note(*workload.trace.notes, f"{workload.describe(npus)}.")


@contextmanager
def writing(folder: Path, to_open: str = "report.html", *, shelves: bool = True) -> Iterator[None]:
    """Says what was written, and where any earlier results went."""
    from loadgen.runs.publish import earlier_results

    shelf = shelves and earlier_results(folder)
    yield
    moved = f" The results that were there are now in {shelf}." if shelf else ""
    note(f"Wrote {folder}; open {folder / to_open}.{moved}")


def print_run(run: Run) -> None:
    from loadgen.runs.tables import GROUP_HEADER, figure, priority_rows, totals_line

    click.echo(printable(f"{run.scheduler}{' (partial run)' * run.partial}"))
    print_table(("priority", *GROUP_HEADER), priority_rows(run.summary))
    click.echo(totals_line(run.summary))
    if lag := run.summary["overall"].get("send_lag_ms"):
        wall = run.summary["overall"]["wall_latency_ms"]
        click.echo(
            f"On the wall clock: latency p50 {figure(wall['p50'])} ms, p99 {figure(wall['p99'])} ms; "
            f"send lag p50 {figure(lag['p50'])} ms, p99 {figure(lag['p99'])} ms."
        )


def print_verdict(summary: Mapping[str, Any], prefix: str = "") -> None:
    for each in (summary["verdict"] or {}).get("requirements", ()):
        word = "PASS" if each["passed"] else "FAIL"
        click.echo(printable(f"{word}  {prefix}{each['requirement']}  ({each['shown']})"))


def run_and_report(label: str, workload: Workload, start: Callable[[Progress], Run], report: Report) -> int:
    """Returns the exit code. An interrupted run is reported like any other, marked partial."""
    from loadgen.runs.simulate import Interrupted
    from loadgen.runs.verdict import check_groups

    check_groups(report.requirements, workload.trace.model_names)
    interrupted, output = False, report.output
    try:
        with progress_bar(label, len(workload.trace)) as progress:
            run = start(progress)
    except Interrupted as interruption:
        run, interrupted = interruption.run, True
    run = run.requiring(report.requirements)
    note(*(f"Warning: {warning}" for warning in run.warnings))
    # The figures are shown first, so that a full disk does not lose them.
    if output.as_json:
        print_json(run.summary)
    else:
        print_run(run)
        print_verdict(run.summary)
    with writing(output.folder):
        run.write(output.folder, report.timeline)
    missed = run.summary["verdict"] and not run.summary["verdict"]["passed"]
    return EXIT_INTERRUPTED if interrupted else EXIT_FAILED if run.failed or missed else 0
