"""`prema demo`."""

from __future__ import annotations

from contextlib import ExitStack, closing
from typing import TYPE_CHECKING

import click

from npu_sim import PremaError, SimConfig
from prema.cli.options import config_options, seed_option
from prema.cli.results import Output, output_options, print_run, write_then_show
from prema.cli.terminal import EXIT_FAILED, note, print_json, progress_bar

if TYPE_CHECKING:
    from loadgen import Run, Trace

_REQUESTS, _LOAD, _SPEED = 600, 0.8, 2


@click.command()
@click.option("--policy", default="prema", metavar="NAME", help="The policy to show beside FCFS.")
@config_options("mechanism", "npus")
@seed_option
@output_options("runs/demo")
def demo(policy: str, config: SimConfig, seed: int, output: Output) -> int:
    """Replay one trace over HTTP under FCFS and under PREMA.

    It starts a server of its own on a free port for each, and stops it.
    """
    from loadgen import TraceOptions, generate
    from loadgen.signals import held
    from loadgen.studies.overview import write_comparison
    from loadgen.traces.workload import describe_traffic

    trace = generate(_REQUESTS, SimConfig(policy, npus=config.npus), options=TraceOptions(seed, _LOAD))
    note("The NPU is simulated: its timings come from a model, and its outputs are made up.")
    note(f"{describe_traffic(trace, trace.generated_load, trace.loaded_workers)}.")
    runs: dict[str, Run] = {}
    with held():
        try:
            for name, mechanism in {"fcfs": "drain", policy: config.mechanism}.items():
                runs[name] = _replay_under(name, mechanism, config.npus, trace, seed)
        finally:
            # Whatever stops the second run, the first is kept.
            if runs:
                write_then_show(
                    output.folder,
                    lambda: write_comparison(runs.values(), output.folder),
                    lambda: _show(runs, output.as_json),
                )
    return EXIT_FAILED if any(run.failed for run in runs.values()) else 0


def _replay_under(policy: str, mechanism: str, npus: int, trace: Trace, seed: int) -> Run:
    """A live run against a server of its own; a partial one if a signal came."""
    from loadgen import Interrupted, ReplayOptions, TraceOptions
    from loadgen.remote.replay import Replay
    from loadgen.remote.server import Server
    from loadgen.signals import interruptible
    from prema.testing import ServerProcess, ServerStartError

    flags = ("--policy", policy, "--mechanism", mechanism, "--speed", _SPEED / npus, "--npus", npus)
    with ExitStack() as stack:
        with interruptible():
            try:
                process = stack.enter_context(ServerProcess(*flags, inherit_settings=False))
            except ServerStartError as error:
                raise PremaError(f"The demo's server did not start: {error}") from None
            server = stack.enter_context(closing(Server(process.url)))
            ready = Replay(trace, server, TraceOptions(seed), ReplayOptions())
        with progress_bar(f"Replaying under {policy}", _REQUESTS) as progress:
            try:
                return ready.run(progress)
            except Interrupted as interruption:
                return interruption.run


def _show(runs: dict[str, Run], as_json: bool) -> None:
    from loadgen.records.tables import figure, percent

    note(*(f"Warning: {name}: {warning}" for name, run in runs.items() for warning in run.warnings))
    if as_json:
        print_json({name: run.summary for name, run in runs.items()})
        return
    for run in runs.values():
        click.echo()
        print_run(run)
    if len(runs) == 2 and not any(run.failed for run in runs.values()):
        antt = " to ".join(figure(run.summary["overall"]["antt"]) for run in runs.values())
        late = " to ".join(percent(run.summary["overall"]["sla_violation_rate"]) for run in runs.values())
        click.echo(
            f"\nFrom {' to '.join(runs)}, ANTT (mean slowdown) goes from {antt}, and SLA violations from {late}."
        )
