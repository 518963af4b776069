"""The results that `golden/` records. `python -m tests.release.golden` writes them afresh.

A commit that changes a recorded row must say which wrong result it corrects.
"""

import csv
import hashlib
import random
import tempfile
from functools import cache
from itertools import product
from pathlib import Path

from loadgen import TraceOptions, read_trace, simulate
from npu_sim import Engine, SimConfig, load_hardware, load_models

HERE = Path(__file__).parent
POLICIES = ("fcfs", "rrb", "hpf", "sjf", "token", "prema", "prema-plus", "edf")
MECHANISMS = ("drain", "checkpoint", "kill", "dynamic", "dynamic-kill")
ROUTERS = ("round-robin", "fewest-requests", "least-work", "work-ahead")
PRESETS = ("paper", "tpu-v1", "gemmini")
PAPER = ("alexnet", "googlenet", "vgg16", "mobilenet", "sentiment", "translate-de", "translate-ko", "speech")
BUILT_IN = (*PAPER, "translate-zh", "resnet50", "bert-base")
UNBATCHED = ("plain", "heavy")
BATCHED = (*UNBATCHED, "batched", "batched", "levels", "levels", "delayed")
REQUESTS = 300

# Name: the models drawn, the offered load, whether requests are disturbed, and the rest of the SimConfig.
# Only the first two depend on the timing model.
SCENARIOS = {
    "networks": (PAPER, 0.9, False, {}),
    "batched sequences": (("decoder", "decoder", "googlenet"), 1.2, False, {}),
    "time-outs, cancels, stalls": (UNBATCHED, 1.1, True, {"max_wait_ms": 60}),
    "batching": (BATCHED, 1.3, True, {}),
    "admission": (UNBATCHED, 1.2, False, {"admission_control": True, "npus": 2}),
    **{f"3 NPUs, {router}": (BATCHED, 1.3, True, {"npus": 3, "router": router}) for router in ROUTERS},
}


@cache
def models():
    return load_models(HERE / "models")


def digest(value):
    return hashlib.sha256(repr(value).encode()).hexdigest()[:12]


def run_scenario(scenario, policy, mechanism):
    """Only `random()` is drawn from, since Python promises that its sequence never changes."""
    names, load, disturbed, settings = SCENARIOS[scenario]
    engine, draw = Engine(SimConfig(policy, mechanism, **settings)), random.Random(1).random
    jobs, cycle = [], 0
    for _ in range(REQUESTS):
        model = models()[names[int(draw() * len(names))]]
        lengths = (10 + int(draw() * 2), 5 + int(draw() * 20)) if model.lengths else ()
        work = engine.costs.work(model, 1 + (draw() < 0.3), *lengths)
        sla_cycles = int(draw() * 9 * work.predicted_cycles) if draw() < 0.3 else 0
        timeout_cycles = int(draw() * 30_000_000) if disturbed and draw() < 0.3 else 0
        level = int(draw() * (model.queue.priority_levels + 1))
        jobs.append(engine.submit(work, cycle, level, sla_cycles, timeout_cycles))
        if draw() < 0.8:  # the rest arrive together
            cycle += int(draw() * 2.5 * work.isolated_cycles / load / engine.config.npus)
        if disturbed and draw() < 0.1:
            engine.cancel(jobs[-1 - int(draw() * min(len(jobs), 5))], cycle)
        if disturbed and draw() < 0.02:
            engine.stall(int(draw() * engine.config.npus), cycle, int(draw() * 3_000_000))
    engine.finish()
    return jobs


def scheduling_row(scenario, policy, mechanism):
    jobs = run_scenario(scenario, policy, mechanism)
    done = [job for job in jobs if job.status == "ok"]
    return {
        "scenario": scenario,
        "policy": policy,
        "mechanism": mechanism,
        **{
            status: sum(job.status == status for job in jobs)
            for status in ("ok", "rejected", "timeout", "cancelled")
        },
        "latency_cycles": sum(job.finish_cycle - job.arrival_cycle for job in done),
        "preemptions": sum(job.preemptions for job in done),
        "digest": digest(
            [(job.status, job.finish_cycle, job.priority) for job in jobs]
            + [(job.npu, job.start_cycle, job.preemptions) for job in done]
        ),
    }


def scheduling():
    return [scheduling_row(*each) for each in product(SCENARIOS, POLICIES, MECHANISMS)]


def timing():
    """Checkpoints are taken at 199 evenly spaced points of each request."""
    rows = []
    for preset, name, batch in product(PRESETS, BUILT_IN, (1, 16)):
        work = Engine(SimConfig(hardware=load_hardware(preset))).costs.work(models()[name], batch)
        stops = [work.plan.next_stop(work.isolated_cycles * point // 200) for point in range(1, 200)]
        sizes_bytes = [size_bytes for _, size_bytes in stops]
        rows.append(
            {
                "preset": preset,
                "model": name,
                "batch": batch,
                "isolated_cycles": work.isolated_cycles,
                "predicted_cycles": work.predicted_cycles,
                "mean_checkpoint_bytes": sum(sizes_bytes) // len(stops),
                "max_checkpoint_bytes": max(sizes_bytes),
                "digest": digest(stops),
            }
        )
    return rows


def drawn_run():
    """The rows of `requests.csv` for a trace of bare times, in which the seed decides all else."""
    with tempfile.TemporaryDirectory() as name:
        path, options = Path(name, "times.csv"), TraceOptions(seed=7)
        path.write_text("arrival_ms\n" + "".join(f"{row * 9}\n" for row in range(60)))
        simulate(read_trace(path, options), options=options).write(name)
        return list(csv.DictReader(Path(name, "requests.csv").read_text().splitlines()))


TABLES = {table.__name__: table for table in (scheduling, timing, drawn_run)}


def recorded(name):
    return list(csv.DictReader((HERE / "golden" / f"{name}.csv").read_text().splitlines()))


if __name__ == "__main__":
    for name, table in TABLES.items():
        rows = table()
        with (HERE / "golden" / f"{name}.csv").open("w", newline="") as file:
            writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
            writer.writeheader()
            writer.writerows(rows)
