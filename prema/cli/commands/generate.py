"""`prema generate`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from npu_sim import SimConfig
from prema.cli.inputs import ModelFlags, model_options
from prema.cli.options import Positive, config_options, json_option
from prema.cli.terminal import note, print_json
from prema.cli.trace_options import drawing_options

if TYPE_CHECKING:
    from loadgen import TraceOptions


@click.command()
@click.option(
    "--out",
    type=click.Path(path_type=Path, dir_okay=False),
    required=True,
    help="A .csv or .jsonl file; add .gz to compress it.",
)
@click.option("--requests", type=int, default=1000, metavar="N", help="How many requests.")
@click.option(
    "--rate", type=Positive(), help="Mean requests a second, in place of --load (which defaults to 0.8)."
)
@click.option(
    "--arrivals",
    "kind",
    default="poisson",
    metavar="KIND",
    help="poisson, constant, bursty (gamma gaps), ramp, spike, or paper (its eight-task workloads).",
)
@click.option(
    "--cv", type=float, metavar="NUMBER", help="The gaps' variation.  [default: 3 if bursty, else 1]"
)
@click.option(
    "--peak", type=Positive(), help="A ramp's or a spike's rate over that at the start.  [default: 5]"
)
@drawing_options
@config_options("hardware", "npus")
@model_options
@json_option
def generate(
    out: Path,
    requests: int,
    rate: float | None,
    kind: str,
    cv: float | None,
    peak: float | None,
    options: TraceOptions,
    config: SimConfig,
    model_flags: ModelFlags,
    as_json: bool,
) -> None:
    """Write a seeded trace."""
    import loadgen
    from loadgen.traces.workload import describe_traffic

    models = model_flags.load()
    trace = loadgen.generate(
        requests, config, models, options, arrivals=kind, rate_rps=rate, cv=cv, peak=peak
    )
    trace.write(out)
    load = trace.generated_load
    note(*trace.notes, f"Wrote {out}: {describe_traffic(trace, load, trace.loaded_workers)}.")
    if as_json:
        print_json({"out": str(out), "requests": requests, "span_s": trace.span_s, "load": load})
