"""`prema plan`."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import click

from npu_sim import InputError, SimConfig
from npu_sim.parts import MAX_NPUS
from prema.cli.options import CONFIG_OPTIONS, Whole, config_options, repository_options
from prema.cli.results import Output, announce, output_options, require_option, write_then_show
from prema.cli.sweep_options import Workers, scheduler_choices, worker_options
from prema.cli.terminal import EXIT_FAILED, note, print_json, print_table, printable, progress_bar
from prema.cli.trace_options import trace_options
from prema.cli.workloads import local_workloads

if TYPE_CHECKING:
    from loadgen import TraceOptions
    from loadgen.studies.plan_results import Plan

_COUNT = Whole(1, MAX_NPUS)


@click.command()
@require_option
@click.option(
    "--npus", type=_COUNT, metavar="N", help="Find the highest load on this many, not the fewest NPUs."
)
@click.option("--max-npus", type=_COUNT, default=256, metavar="N", help="The most NPUs to try.")
@click.option("--seeds", type=Whole(1, 100), default=5, metavar="N", help="How many seeds, from --seed.")
@scheduler_choices
@config_options(*(name for name in CONFIG_OPTIONS if name not in ("policy", "mechanism", "npus")))
@repository_options
@trace_options
@worker_options
@output_options("runs/plan")
def plan(
    trace_path: Path,
    options: TraceOptions,
    requirements: tuple[str, ...],
    npus: int | None,
    max_npus: int,
    seeds: int,
    schedulers: list[tuple[str, str]],
    config: SimConfig,
    repositories: tuple[Path, ...],
    default_latency_ms: float | None,
    workers: Workers,
    output: Output,
) -> int:
    """Find the fewest NPUs that meet some SLAs.

    Each scheduler gets an answer. Here --load counts in NPUs: 6 is as much work as six could do. With --npus,
    the highest load is found. TRACE is as for `prema simulate`.
    """
    from loadgen.records.verdict import check_groups, parse_requirement
    from loadgen.studies.plan import Question, out_of_reach, search
    from loadgen.studies.plan_results import Plan

    if not requirements:
        raise InputError("Say what to meet with --require, such as --require 'high.p99<=200ms'.")
    if npus and options.load:
        raise InputError("With --npus the load is what is sought. Give --npus or --load, not both.")
    if npus and any(parse_requirement(text).kind == "rate" for text in requirements):
        raise InputError(
            "With --npus the rate is what is sought. Drop the requirement on goodput or throughput."
        )
    configs = [replace(config, policy=policy, mechanism=mechanism) for policy, mechanism in schedulers]
    workloads, models = local_workloads(trace_path, options, config, repositories, default_latency_ms, seeds)
    check_groups(requirements, workloads[0].trace.model_names)
    announce(workloads[0], npus or 1)
    if len(workloads) < seeds:
        note("The trace leaves nothing to draw, so one seed stands for all.")
    question = Question(workloads, configs, models, requirements, npus, max_npus)
    reasons = out_of_reach(question)
    with workers.sweep(output.folder) as sweep:
        with progress_bar("Searching", None) as progress:
            found = Plan(question, [] if reasons else search(question, sweep, progress), reasons)
        write_then_show(
            output.folder,
            lambda: found.write(output.folder),
            lambda: _show(found, output.as_json),
            "plan.csv" if reasons else "plan.png",
        )
    return 0 if found.summary["feasible"] else EXIT_FAILED


def _show(found: Plan, as_json: bool) -> None:
    note(*(f"Warning: {warning}" for warning in found.summary["warnings"]))
    if as_json:
        print_json(found.summary)
    elif found.out_of_reach:
        click.echo("\n".join(map(printable, found.out_of_reach)))
    else:
        click.echo(printable(f"{found.title}:"))
        print_table(*found.table)
