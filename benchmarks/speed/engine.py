"""The engine beside SimPy, its growth with the number of requests, and the timing model beside SCALE-Sim."""

import os
import subprocess
import tempfile
from functools import cache, partial
from pathlib import Path

import simpy

from benchmarks.speed.harness import PREMA, ROOT, command_seconds, fact, medians, rival, row, seconds
from loadgen import TraceOptions
from loadgen.traces.generate import Arrivals, generate_workload
from loadgen.traces.sources import LocalModels
from npu_sim import Engine, Hardware, SimConfig, load_hardware, load_models
from npu_sim.importers.topology import read_topology
from npu_sim.timing.costs import Costs
from npu_sim.timing.work import Work

Request = tuple[Work, int, int]  # work, arrival cycle, priority

_SCALESIM_CONFIG = """[general]
run_name = bench
[architecture_presets]
ArrayHeight: 128
ArrayWidth: 128
IfmapSramSzkB: 4096
FilterSramSzkB: 4096
OfmapSramSzkB: 4096
IfmapOffset: 0
FilterOffset: 10000000
OfmapOffset: 20000000
Bandwidth: 10
Dataflow: ws
ReadRequestBuffer: 32
WriteRequestBuffer: 32
[layout]
{layout}
[sparsity]
SparsitySupport: false
[run_presets]
InterfaceBandwidth: CALC
UseRamulatorTrace: False
""".format(
    layout="\n".join(
        f"{operand}{key}: {value}"
        for operand in ("Ifmap", "Filter")
        for key, value in {
            "CustomLayout": False,
            "SRAMBankBandwidth": 10,
            "SRAMBankNum": 10,
            "SRAMBankPort": 2,
        }.items()
    )
)


@cache
def requests(count: int, load: float) -> list[Request]:
    """Timed beforehand, for both sides: SimPy is given each request's time too."""
    source = LocalModels(load_models(), SimConfig())
    workload = generate_workload(count, Arrivals(), source, TraceOptions(1, load))
    works, trace = source.works(workload.shapes), workload.trace
    cycles = map(Hardware().ns_to_cycles, trace.arrival_ns.tolist())
    return list(
        zip([works[shape] for shape in workload.shape.tolist()], cycles, trace.priority.tolist(), strict=True)
    )


def run_engine(config: SimConfig, given: list[Request]) -> list[int]:
    """Each request's latency, in the order that they end."""
    engine, latencies = Engine(config), []
    for start in range(0, len(given), 100):
        for work, cycle, priority in given[start : start + 100]:
            engine.submit(work, cycle, priority)
        latencies += [job.finish_cycle - job.arrival_cycle for job in engine.advance(engine.now_cycle)]
    return latencies + [job.finish_cycle - job.arrival_cycle for job in engine.finish()]


def run_simpy(given: list[Request]) -> list[int]:
    """Priority preemption with free switches."""
    environment, latencies = simpy.Environment(), []
    npu = simpy.PreemptiveResource(environment)

    def serve(cycles: int, priority: int):
        arrival = environment.now
        while cycles:
            with npu.request(priority=priority) as turn:
                began = None
                try:
                    yield turn
                    began = environment.now
                    yield environment.timeout(cycles)
                    cycles = 0
                except simpy.Interrupt:
                    cycles -= 0 if began is None else environment.now - began
        latencies.append(environment.now - arrival)

    def arrive():
        for work, cycle, priority in given:
            yield environment.timeout(cycle - environment.now)
            environment.process(serve(work.isolated_cycles, priority))

    environment.process(arrive())
    environment.run()
    return latencies


def engine() -> None:
    given = requests(200_000, 0.9)

    def rate(run, *arguments) -> float:
        ended = []
        elapsed_s = seconds(lambda: ended.extend(run(*arguments, given)))
        assert len(ended) == len(given)
        return len(given) / elapsed_s

    configs = (SimConfig("prema", "dynamic"), SimConfig("hpf", "checkpoint"))
    baseline, prema, hpf = medians(
        partial(rate, run_simpy), *(partial(rate, run_engine, each) for each in configs)
    )
    row("Engine, `prema` + `dynamic`", prema, "SimPy", baseline, "requests/s")
    row("Engine, `hpf` + `checkpoint`", hpf, "SimPy", baseline, "requests/s")


def growth() -> None:
    for load in (0.9, 2):
        runs = (
            partial(seconds, partial(run_engine, SimConfig(), requests(n, load)))
            for n in (100_000, 1_000_000)
        )
        small_s, large_s = medians(*runs, rounds=3)
        row(f"Engine, 1,000,000 requests at load {load}", large_s, "100,000", small_s, "s", at_most=12)
        requests.cache_clear()


def memory() -> None:
    for load in (0.9, 2):
        with tempfile.TemporaryDirectory() as folder:
            command_seconds(
                PREMA, "generate", "--out", f"{folder}/t.csv", "--requests", 10**6, "--load", load
            )
            command = [PREMA, "simulate", f"{folder}/t.csv", "--out", f"{folder}/run"]
            process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
            _, status, usage = os.wait4(process.pid, 0)
            assert status == 0
        peak_mb = usage.ru_maxrss * 1024 / 1e6
        took = f"{peak_mb:.0f} MB, {usage.ru_utime + usage.ru_stime:.0f} s"
        fact(
            f"1,000,000 requests at load {load}, file to report", took, "", "", "under 500 MB", peak_mb < 500
        )


def timing() -> None:
    topology = Path(
        os.environ.get("PREMA_BENCH_ALEXNET", ROOT.parent / "shared/data/topologies/conv_nets__alexnet.csv")
    )
    if not topology.is_file():
        fact("Timing AlexNet", "not run", "Name SCALE-Sim's alexnet.csv in PREMA_BENCH_ALEXNET", "", "", None)
        return
    python = rival("scalesim", "scalesim==3.0.0", "numpy<2.4") / "python"
    with tempfile.TemporaryDirectory() as folder:
        config, layout = Path(folder, "array.cfg"), Path(folder, "layout.csv")
        config.write_text(_SCALESIM_CONFIG)
        layout.write_text("Layer\n")
        # Timed inside the process, so that neither side pays for its imports; and with no trace files.
        program = (
            "import sys, time; from scalesim.scale_sim import scalesim; start = time.perf_counter(); "
            "scalesim(True, False, *sys.argv[1:4]).run_scale(sys.argv[4]); print(time.perf_counter() - start)"
        )

        def theirs() -> float:
            command = [python, "-c", program, config, topology, layout, folder]
            return 1 / float(
                subprocess.run(command, check=True, capture_output=True, text=True).stdout.split()[-1]
            )

        def ours() -> float:
            return 1 / seconds(lambda: Costs(load_hardware(config)).work(read_topology(topology, "alexnet")))

        baseline, rate = medians(theirs, ours, rounds=3)
    row(
        "Timing AlexNet from its files, nothing cached",
        rate,
        "SCALE-Sim 3",
        baseline,
        "networks/s",
        at_least=10_000,
    )
