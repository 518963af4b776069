"""Calibrates the real tritonserver while it is idle, then compares the twin with it under load."""

import argparse
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path

from benchmarks.speed.harness import ROOT
from benchmarks.twin import table, triton
from benchmarks.twin.loads import DEVELOPMENT, HELD_OUT
from benchmarks.twin.models import write_repository
from loadgen.calibration.check_figures import Figures, compare
from loadgen.calibration.check_load import Load, capacity_rps, trace_of
from loadgen.calibration.check_plot import plot_comparisons
from loadgen.calibration.check_requests import Requests
from loadgen.calibration.check_send import measure
from loadgen.remote.server import Server
from npu_sim import load_models

_SETS = {"development": DEVELOPMENT, "held-out": HELD_OUT}
_RACING_MODELS = {"ranked", "limited"}
_CALIBRATION_S = 12  # for each model


def main() -> None:
    """Run one set of loads, print its table, and draw it."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.twin", description=__doc__)
    parser.add_argument("--loads", choices=_SETS, default="development")
    parser.add_argument(
        "--install", type=Path, default=ROOT / "build/rivals", help="Where Triton is, or goes."
    )
    parser.add_argument("--out", type=Path, default=ROOT / "build/twin", help="For the twin and the picture.")
    parser.add_argument(
        "--without-race",
        action="store_true",
        help="Only the loads that meet the race in Triton's batcher, with that prevented. It needs root.",
    )
    given = parser.parse_args()
    install, out = given.install.resolve(), given.out.resolve()
    loads = [load for load in _SETS[given.loads] if not given.without_race or set(load.mix) <= _RACING_MODELS]
    triton.install(install)
    write_repository(out / "repository")
    with triton.serving(install, out / "repository", out / "triton.log", given.without_race) as url:
        flags = [f"--url={url}", f"--out={out / 'twin'}", f"--seconds={_CALIBRATION_S}"]
        flags += [f"--models={name}" for name in sorted({name for load in loads for name in load.mix})]
        subprocess.run([sys.executable, "-m", "prema", "calibrate", *flags], check=True, stdout=sys.stderr)
        print(table.header())
        rows = []
        for row in compare_loads(url, out / "twin", loads):
            print(table.line(row), flush=True)
            rows.append(row)
    print("", *table.summary(rows), sep="\n")
    plot_comparisons([row.both for row in rows], "tritonserver 2.51 beside its twin", out / "accuracy.png")


def compare_loads(url: str, twin_folder: Path, loads: Sequence[Load]) -> Iterator[table.Row]:
    """Send each load twice, and give a row for each of its models and priority levels."""
    twin = load_models(twin_folder)
    with closing(Server(url)) as server:
        requests = Requests(server, twin)
        for load in loads:
            for name in load.mix:
                requests.add(name)
            rate_rps = load.share * capacity_rps(twin, load.mix, requests.lengths)
            trace = trace_of(load, rate_rps, twin, requests.lengths)
            runs, warnings = zip(*(measure(trace, requests) for _ in range(2)), strict=True)
            comparisons, beyond = compare(twin, load.name, runs, load.seed)
            for warning in (*warnings[0], *warnings[1], *beyond):
                print(f"{load.name}: {warning}", file=sys.stderr)
            for each in comparisons:
                yield table.Row(each, *(Figures.of([run], each.group) for run in runs))


if __name__ == "__main__":
    main()
