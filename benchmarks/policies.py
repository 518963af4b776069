"""The simulated figures of docs/prema-plus.md and docs/capacity.md. They do not depend on the machine."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from loadgen import TraceOptions, read_trace
from loadgen.records.tables import figure, percent
from loadgen.runs.simulate import simulate_workload
from loadgen.traces.generate import Arrivals, generate_workload
from loadgen.traces.sources import LocalModels
from loadgen.traces.workload import Workload, prepare
from npu_sim import SimConfig, load_models
from npu_sim.scheduling.policies.prema_plus import WeightedShortest
from npu_sim.scheduling.routers import ROUTERS

MODELS = load_models()
SOURCE = LocalModels(MODELS, SimConfig())
COLUMNS = ("High p99", "Medium p99", "Low p99", "ANTT", "STP", "Over SLA")


@cache
def workload(kind: str, seed: int, npus: int) -> Workload:
    if kind == "paper":
        return generate_workload(8000, Arrivals("paper"), SOURCE, TraceOptions(seed))
    if kind in ("bursty", "poisson"):
        return generate_workload(100_000, Arrivals(kind), SOURCE, TraceOptions(seed, 0.9), npus)
    return prepare(read_trace(kind), SOURCE, TraceOptions(seed, 0.9))


def figures(kind: str, seed: int, config: SimConfig) -> list[float]:
    summary = simulate_workload(workload(kind, seed, config.npus), config, MODELS).summary
    tails = [group["slowdown"]["p99"] for group in summary["by_priority"].values()]
    return [*tails, *(summary["overall"][key] for key in ("antt", "stp", "sla_violation_rate"))]


def table(title: str, kind: str, seeds: range, configs: dict[str, SimConfig]) -> dict[str, np.ndarray]:
    """Prints means over the seeds."""
    with ProcessPoolExecutor() as pool:
        futures = {
            (name, s): pool.submit(figures, kind, s, each) for s in seeds for name, each in configs.items()
        }
        found = {name: np.array([futures[name, seed].result() for seed in seeds]) for name in configs}
    print(f"\n| {title} | {' | '.join(COLUMNS)} |\n|---|{'--:|' * len(COLUMNS)}")
    for name, rows in found.items():
        *numbers, violations = rows.mean(axis=0)
        print(f"| {name} | {' | '.join(map(figure, numbers))} | {percent(violations)} |", flush=True)
    return found


def policies(traces: list[Path]) -> None:
    plus = SimConfig("prema-plus")
    pair = {"`prema`": SimConfig(), "`prema-plus`": plus}
    others = {f"`{name}`": SimConfig(name) for name in ("hpf", "sjf", "edf")}
    bounds = {"`prema-plus`, bound 1 s": replace(plus, max_wait_ms=1000)}
    plain = {"The rule alone": SimConfig(f"{WeightedShortest.__module__}:WeightedShortest")}
    admitting = {"`prema-plus`, admission control": replace(plus, admission_control=True)}
    found = table("Bursts", "bursty", range(1, 6), pair | others | bounds | admitting)
    shares = found["`prema-plus`"] / found["`prema`"]
    for name, column in zip(COLUMNS, shares.T, strict=True):
        print(f"{name}, share of PREMA's: mean {column.mean():.2f}, {column.min():.2f} to {column.max():.2f}")
    table("The paper's workloads", "paper", range(1, 4), pair)
    for path in traces:
        table(path.stem, str(path), range(1, 4), pair | plain | bounds)


def weights(traces: list[Path]) -> None:
    """What `--weights` trades, from mild priorities to very strict ones."""
    configs = {
        f"1,{n},{n * n:g}": SimConfig("prema-plus", weights=(1, n, n * n)) for n in (1.2, 2, 3, 5, 10, 30)
    }
    curves = {"Bursts": table("Bursts", "bursty", range(1, 3), configs)}
    curves |= {path.stem: table(path.stem, str(path), range(1, 4), configs) for path in traces}
    chart = Figure(figsize=(7, 4), layout="constrained")
    axes = chart.subplots()
    for title, found in curves.items():
        points = {name: (rows[:, 2].mean(), rows[:, 0].mean()) for name, rows in found.items()}
        axes.loglog(*zip(*points.values(), strict=True), marker="o", label=title)
        for name, point in points.items():
            axes.annotate(name, point, xytext=(5, 4), textcoords="offset points", fontsize=8)
    axes.set(xlabel="Low priority's p99 slowdown", ylabel="High priority's p99 slowdown", xmargin=0.1)
    axes.set_yticks([2, 3, 5, 10, 20], ["2", "3", "5", "10", "20"])
    axes.set_xticks([30, 100, 300, 1000], ["30", "100", "300", "1,000"])
    axes.minorticks_off()
    axes.legend(frameon=False)
    chart.savefig(Path(__file__).parents[1] / "docs" / "images" / "weights.png", dpi=100)


def routers() -> None:
    for npus in (4, 64):
        configs = {f"`{name}`": SimConfig(npus=npus, router=name) for name in ROUTERS}
        table(f"{npus} NPUs", "bursty", range(1, 3), configs)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["policies", "weights", "routers"])
    parser.add_argument("traces", nargs="*", type=Path, help="traces to add to the policy study")
    arguments = parser.parse_args()
    if arguments.study == "routers":
        routers()
    else:
        {"policies": policies, "weights": weights}[arguments.study](arguments.traces)
