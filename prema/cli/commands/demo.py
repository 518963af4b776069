"""`prema demo`."""

from contextlib import closing

import click

from npu_sim import PremaError, SimConfig, load_models
from prema.cli.options import config_options, seed_option
from prema.cli.results import Output, announce, output_options, print_run, writing
from prema.cli.terminal import EXIT_FAILED, note, print_json, progress_bar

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
    from loadgen import ReplayOptions, TraceOptions
    from loadgen.remote.replay import Replay
    from loadgen.remote.server import Server
    from loadgen.runs.tables import figure, percent
    from loadgen.studies.compare import write_comparison
    from loadgen.traces.generate import Arrivals, generate
    from loadgen.traces.sources import LocalModels
    from prema.testing import ServerProcess, ServerStartError

    workload = generate(
        _REQUESTS,
        Arrivals(),
        LocalModels(load_models(), SimConfig(policy)),
        TraceOptions(seed, _LOAD),
        config.npus,
    )
    note("The NPU is simulated: its timings come from a model, and its outputs are made up.")
    announce(workload, config.npus)
    runs = {}
    pace = ("--speed", _SPEED / config.npus, "--npus", config.npus)
    for name, mechanism in {"fcfs": "drain", policy: config.mechanism}.items():
        try:
            with (
                ServerProcess("--policy", name, "--mechanism", mechanism, *pace) as process,
                closing(Server(process.url)) as server,
            ):
                ready = Replay(workload.trace, server, TraceOptions(seed), ReplayOptions())
                with progress_bar(f"Replaying under {name}", _REQUESTS) as progress:
                    runs[name] = run = ready.run(progress)
        except ServerStartError as error:
            raise PremaError(f"The demo's server did not start: {error}") from None
        if not output.as_json:
            click.echo()
            print_run(run)
    if output.as_json:
        print_json({name: run.summary for name, run in runs.items()})
    else:
        antt = " to ".join(figure(run.summary["overall"]["antt"]) for run in runs.values())
        late = " to ".join(percent(run.summary["overall"]["sla_violation_rate"]) for run in runs.values())
        click.echo(
            f"\nFrom fcfs to {policy}, ANTT (mean slowdown) goes from {antt}, and SLA violations from {late}."
        )
    with writing(output.folder):
        write_comparison(runs.values(), output.folder)
    return EXIT_FAILED if any(run.failed for run in runs.values()) else 0
