"""`prema compare`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import click

from npu_sim import SimConfig
from prema.cli.options import CONFIG_OPTIONS, config_options, repository_options
from prema.cli.results import Output, Report, announce, print_verdict, report_options, write_then_show
from prema.cli.sweep_options import Workers, scheduler_choices, worker_options
from prema.cli.terminal import EXIT_FAILED, note, print_json, print_table, printable, progress_bar
from prema.cli.trace_options import trace_options
from prema.cli.workloads import local_workloads

if TYPE_CHECKING:
    from loadgen import Run, TraceOptions
    from loadgen.studies.compare import Comparison


@click.command()
@scheduler_choices
@config_options(*(name for name in CONFIG_OPTIONS if name not in ("policy", "mechanism")))
@repository_options
@trace_options
@worker_options
@report_options("runs/compare")
def compare(
    trace_path: Path,
    options: TraceOptions,
    schedulers: list[tuple[str, str]],
    config: SimConfig,
    repositories: tuple[Path, ...],
    default_latency_ms: float | None,
    workers: Workers,
    report: Report,
) -> int:
    """Run several schedulers on identical requests.

    They share one table and one report. TRACE is as for `prema simulate`.
    """
    from loadgen.records.verdict import check_groups
    from loadgen.studies.compare import simulate_each

    configs = [replace(config, policy=policy, mechanism=mechanism) for policy, mechanism in schedulers]
    [workload], models = local_workloads(trace_path, options, config, repositories, default_latency_ms)
    check_groups(report.requirements, workload.trace.model_names)
    announce(workload, config.npus)
    folder = report.output.folder
    with workers.sweep(folder) as sweep:
        with progress_bar("Simulating", len(configs)) as progress:
            runs = simulate_each(workload, configs, models, sweep, progress)
        judged = (run.requiring(report.requirements) for run in runs)
        comparison = write_and_show_comparison(judged, report.output, report.timeline)
    return EXIT_FAILED if comparison.passed is False or any(each.failed for each in comparison.digests) else 0


def write_and_show_comparison(
    runs: Iterator[Run], output: Output, timeline: bool, *, in_place: bool = False
) -> Comparison:
    """Write the folder of a comparison, or with `in_place` only its pictures, and print its table."""
    from loadgen.reports.spans import Activity
    from loadgen.studies.compare import Comparison, redraw_comparison, write_comparison

    comparison = Comparison()
    write = redraw_comparison if in_place else write_comparison

    def show() -> None:
        for run in runs:  # any that the writing did not reach, because the disk was full
            comparison.add(Activity(run), run.summary)
        _print_comparison(comparison, output.as_json)

    write_then_show(output.folder, lambda: write(runs, output.folder, timeline, comparison), show)
    return comparison


def _print_comparison(comparison: Comparison, as_json: bool) -> None:
    from loadgen.records.tables import wall_clock_line
    from loadgen.reports.page import COMPARISON_HEADER, comparison_rows

    note(*comparison.notes, *(f"Warning: {warning}" for warning in comparison.warnings))
    if as_json:
        print_json(comparison.summary)
        return
    print_table(COMPARISON_HEADER, comparison_rows(comparison.digests))
    for run in comparison.digests:
        if line := wall_clock_line(run.summary):
            click.echo(printable(f"{run.name}. {line}"))
    for run in comparison.digests:
        print_verdict(run.summary, f"{run.name}: ")
