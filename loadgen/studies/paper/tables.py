"""One function for each study's table."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from loadgen.studies.paper.design import Results, label
from loadgen.studies.paper.intervals import Array, Row, cells, ratio, workload_metrics
from loadgen.studies.paper.trials import SHAPES, Trial, draw_pairs, run_tasks
from loadgen.studies.paper.workloads import Arrival
from npu_sim import Costs, Engine, Span
from npu_sim.metrics import percentile
from npu_sim.parts import PAPER_MODELS, PRIORITY_LEVELS, breakdown, builtin_models, shared_costs

TASK_FIELDS = ("id", "priority", "tokens", "executed", "waited", "estimate", "state")
FIELD_BITS = 64
CONTEXT_WORKLOADS = 200


def mechanisms(results: Results) -> Iterator[Row]:
    """Each mechanism's cost and gain, by model and batch.

    Latency and wait go by the preempted task's shape; the gains go by the preempting task's.
    """
    mean, pairs = results.bootstrap.mean, results.design.pairs()
    drain = results.columns[pairs["drain"]]
    drain_stp = workload_metrics(drain)["stp"]
    for mechanism, trial in pairs.items():
        measured = results.columns[trial]
        stp = workload_metrics(measured)["stp"]
        for name, batch in SHAPES:
            matches = (measured["model"] == PAPER_MODELS.index(name)) & (measured["batch"] == batch)
            low, high = matches[..., 0], matches[..., 1]
            slowdown = mean(measured["slowdown"][..., 1], high)
            yield {"mechanism": mechanism, "model": name, "batch": batch} | cells(
                preemption_latency_us=1e3 * mean(measured["save_ms"][..., 0], low),
                wait_ms=mean(measured["wait_ms"][..., 1], low),
                slowdown=slowdown,
                slowdown_gain=mean(drain["slowdown"][..., 1], high) / slowdown,
                stp_gain=mean(stp, high) / mean(drain_stp, high),
            )


def schedulers(results: Results) -> Iterator[Row]:
    """Each scheduler's ANTT, STP and fairness, and its gains over FCFS."""
    for trial in results.design.schedulers():
        metrics = workload_metrics(results.columns[trial])
        means = {name: results.bootstrap.mean(values) for name, values in metrics.items()}
        names = {"policy": trial.config.policy_name, "mechanism": trial.config.mechanism}
        yield names | cells(**means, **results.gains(trial))


def sla(results: Results) -> Iterator[Row]:
    """Each scheduler's violation rate at targets from 2 to 20 times isolated time."""
    for trial in results.design.schedulers():
        for factor in range(2, 21):
            names = {
                "policy": trial.config.policy_name,
                "mechanism": trial.config.mechanism,
                "target": factor,
            }
            yield names | cells(violation_rate=results.violation_rate(trial, factor))


def high_priority_p95(results: Results, trial: Trial, model: str | None = None) -> Array:
    """The 95th percentile of slowdown among tasks of high priority, of one model or all."""
    measured = results.columns[trial]
    chosen = measured["priority"] == PRIORITY_LEVELS["high"]
    if model:
        chosen &= measured["model"] == PAPER_MODELS.index(model)
    return results.bootstrap.percentile(measured["slowdown"], chosen, 95)


def tail_latency(results: Results) -> Iterator[Row]:
    """High priority's tail at batch 1, by scheduler and model."""
    for trial in results.design.tails():
        for name in PAPER_MODELS:
            p95 = high_priority_p95(results, trial, name)
            yield {"scheduler": label(trial.config), "model": name} | cells(p95_slowdown=p95)


def prediction_error(results: Results, trial: Trial, model: str = "all") -> Array:
    """The mean relative error of the predicted time, for one model or all."""
    measured = results.columns[trial]
    chosen = model == "all" or measured["model"] == PAPER_MODELS.index(model)
    return results.bootstrap.mean(abs(measured["predicted_ms"] / measured["isolated_ms"] - 1), chosen)


def prediction(results: Results) -> Iterator[Row]:
    """Each predictor's error, by model."""
    design = results.design
    trials = {f"{name}, held out": trial for name, trial in design.predictors().items() if name != "oracle"}
    trials[f"{design.config.predictor}, in sample"] = design.trial()
    for predictor, trial in trials.items():
        for name in (*PAPER_MODELS, "all"):
            error = 100 * prediction_error(results, trial, name)
            yield {"predictor": predictor, "model": name} | cells(error_percent=error)


def share_of_oracle(results: Results, predictor: str) -> dict[str, Array]:
    """A predictor's ANTT, STP and tasks within SLA, as shares of the oracle's."""
    trials, factor = results.design.predictors(), results.design.config.sla_factor
    ours, best = trials[predictor], trials["oracle"]
    gains = results.bootstrap.gains(results.columns[ours], results.columns[best])
    met = ratio(1 - results.violation_rate(ours, factor), 1 - results.violation_rate(best, factor))
    return {"antt_share": gains["antt_gain"], "stp_share": gains["stp_gain"], "sla_met_share": met}


def oracle(results: Results) -> Iterator[Row]:
    """How near each predictor comes to the oracle."""
    for predictor in results.design.predictors():
        yield {"predictor": predictor} | cells(**share_of_oracle(results, predictor))


def sensitivity(results: Results) -> Iterator[Row]:
    """The gains as one setting varies, and by the point at which a task is preempted."""
    for (study, setting), trial in results.design.sensitivity().items():
        yield {"study": study, "setting": setting} | cells(**results.gains(trial))
    pairs = Trial(results.design.config, None)
    measured = results.columns[pairs]
    quarters = np.floor(4 * measured["arrival_ms"][..., 1] / measured["isolated_ms"][..., 0])
    for quarter in range(4):
        names = {"study": "preemption point", "setting": f"{25 * quarter}-{25 * quarter + 25}%"}
        yield names | cells(**results.gains(pairs, quarters == quarter))


def contexts(results: Results) -> Iterator[Row]:
    """The size of a saved context, by model and batch."""
    costs, design = _costs(results), results.design
    sizes_mb = defaultdict(list)
    for number in range(min(design.workloads, CONTEXT_WORKLOADS)):
        for shape, (low, high) in zip(SHAPES, draw_pairs(costs, design.seed, number), strict=True):
            sizes_mb[shape].append(low.work.plan.next_stop(high.cycle)[1] / 2**20)
    for (name, batch), sizes in sizes_mb.items():
        yield {
            "model": name,
            "batch": batch,
            "mean_mb": round(np.mean(sizes), 4),
            "max_mb": round(max(sizes), 4),
        }


def host_memory(results: Results) -> Iterator[Row]:
    """How many contexts go to the host as the NPU's memory shrinks, and the ANTT that follows."""
    mean = results.bootstrap.mean
    for trial in results.design.memories():
        measured = results.columns[trial]
        peak_mb = round(float(measured["peak_bytes"].max()) / 2**20, 4)
        yield {"memory_mb": f"{trial.config.hardware.memory_gb * 1024:g}", "peak_mb": peak_mb} | cells(
            on_host_percent=100 * ratio(mean(measured["host_contexts"]), mean(measured["checkpoints"])),
            antt=mean(measured["slowdown"]),
        )


def task_table(_results: Results) -> Iterator[Row]:
    """The bits that the scheduler's table needs for some numbers of tasks."""
    for tasks in (1, 8, 16, 1024):
        yield {"tasks": tasks, "fields": " ".join(TASK_FIELDS), "bits": tasks * len(TASK_FIELDS) * FIELD_BITS}


def layers(results: Results) -> Iterator[Row]:
    """One step of each layer, at the model's typical lengths."""
    costs = _costs(results)
    for name, batch in SHAPES:
        for layer in breakdown(costs.work(builtin_models()[name], batch), costs)["layers"]:
            time_us = costs.hardware.cycles_to_ns(layer["cycles"] // layer["steps"]) / 1e3
            macs = layer["macs"] // layer["steps"]
            yield {"model": name, "batch": batch, "layer": layer["name"], "macs": macs, "time_us": time_us}


def lengths(_results: Results) -> Iterator[Row]:
    """The spread of each RNN's output lengths, by input length, beside the predicted one."""
    for name in ("translate-de", "translate-ko", "translate-zh", "speech"):
        profile, outputs = builtin_models()[name].lengths, defaultdict(list)
        assert profile is not None
        for input_length, output_length in profile.pairs:
            outputs[input_length // profile.bucket * profile.bucket].append(output_length)
        for input_length, seen in outputs.items():
            ranks = {"min": 0, "p25": 25, "p75": 75, "max": 100}
            yield {
                "model": name,
                "input_length": input_length,
                "observations": len(seen),
                **{key: int(percentile(np.sort(seen), rank)) for key, rank in ranks.items()},
                "predicted": profile.predict_output(input_length),
            }


def timeline(results: Results) -> Iterator[Row]:
    """A long task, a short one of the same low priority, then an urgent one."""
    costs, design = _costs(results), results.design
    long, short, urgent = (
        costs.work(builtin_models()[name], batch)
        for name, batch in (("vgg16", 4), ("googlenet", 4), ("alexnet", 16))
    )
    tenth, low, high = long.isolated_cycles // 10, PRIORITY_LEVELS["low"], PRIORITY_LEVELS["high"]
    arrivals = [Arrival(0, low, long), Arrival(tenth, low, short), Arrival(4 * tenth, high, urgent)]
    named = (("fcfs", "drain"), ("hpf", "drain"), ("hpf", "checkpoint"), ("prema", "dynamic"))
    configs = [design.trial(policy=policy, mechanism=mechanism).config for policy, mechanism in named]
    to_ms = costs.hardware.cycles_to_ms
    for config in dict.fromkeys([*configs, design.config]):
        spans: list[Span] = []
        run_tasks(Engine(config, on_span=spans.append), arrivals)
        for span in sorted(spans, key=lambda span: span.task_id):
            if span.kind != "switch":
                yield {
                    "scheduler": label(config),
                    "model": span.model,
                    "priority": span.priority_name,
                    "arrival_ms": to_ms(arrivals[span.task_id].cycle),
                    "start_ms": to_ms(span.start_cycle),
                    "end_ms": to_ms(span.end_cycle),
                }


def _costs(results: Results) -> Costs:
    return shared_costs(results.design.config.hardware, results.design.config.predictor)


STUDIES = (
    *(mechanisms, schedulers, sla, tail_latency, prediction, oracle, sensitivity),
    *(contexts, host_memory, task_table, layers, lengths, timeline),
)
