"""Triton's metrics of each model, `nv_inference_*`."""

import math
import re
import time
from collections.abc import Iterator

from prometheus_client import Metric

from npu_sim.parts import Model

from ..dataplane.service import DataPlane
from ..monitoring.counters import Summaries
from ..monitoring.quantiles import DurationBins
from .exposition import Labels, family

# Each of Triton's durations, in the order of `_totals_us`.
_DURATIONS = {
    "request": "Latency",
    "queue": "Time not executing",
    "compute_input": "Not simulated apart",
    "compute_infer": "Time executing",
    "compute_output": "Not simulated apart",
}


def model_metrics(dataplane: DataPlane) -> Iterator[Metric]:
    """The families that have a series for each served version."""
    pending, statistics = dataplane.engine.present_engine().waiting_counts(), dataplane.statistics
    keys = [(model.name, model.version) for model in dataplane.registry.models()]
    labels = [_labels(model) for model in dataplane.registry.models()]
    counters = [statistics.by_model[key] for key in keys]
    totals_us = [_totals_us(*statistics.durations_ns(each)) for each in counters]
    columns = {
        "request_success": ("Requests that succeeded", [each.successes for each in counters]),
        "count": ("Batch items inferred", [each.items for each in counters]),
        "exec_count": ("Batches executed", [each.executions.total() for each in counters]),
    }
    for name, meaning in _DURATIONS.items():
        columns[f"{name}_duration_us"] = (f"{meaning}, in all", [each[name] for each in totals_us])
    for name, (meaning, values) in columns.items():
        yield family(f"nv_inference_{name}", meaning, zip(labels, values, strict=True))
    failures = [
        (label | {"reason": reason}, count)
        for label, each in zip(labels, counters, strict=True)
        for reason, count in each.failures.items()
    ]
    yield family("nv_inference_request_failure", "Requests that failed", failures)
    waiting = zip(labels, (pending[key] for key in keys), strict=True)
    yield family("nv_inference_pending_request_count", "Requests and steps that wait", waiting, "gauge")

    if dataplane.settings.summary_quantiles:
        summaries = {
            name: Metric(f"nv_inference_{name}_summary_us", meaning, "summary")
            for name, meaning in _DURATIONS.items()
        }
        for label, each, total_us in zip(labels, counters, totals_us, strict=True):
            for name, bins in _recent(each.summaries).items():
                summary = summaries[name]
                summary.add_sample(f"{summary.name}_count", label, each.successes)
                summary.add_sample(f"{summary.name}_sum", label, total_us[name])
                for share in dataplane.settings.summary_quantiles:
                    value_ns = bins.quantile_ns(share)
                    value_us = math.nan if value_ns is None else statistics.wall_ns(value_ns) // 1000
                    summary.add_sample(summary.name, label | {"quantile": f"{share:.10g}"}, value_us)
        yield from summaries.values()


def _labels(model: Model) -> Labels:
    """A tag's value stays as the user wrote it. Its key is bent into a name that is neither invalid nor reserved."""
    tags = (model.triton_config or {}).get("metric_tags", {})
    labels = {"_" + re.sub(r"[^A-Za-z0-9_]", "_", key).lstrip("_"): tags[key] for key in sorted(tags)}
    return labels | {"model": model.name, "version": str(model.version)}


def _totals_us(latency_ns: int, queue_ns: int, compute_ns: int) -> dict[str, int]:
    """Queue and compute times are rounded together, so that they add up as they did."""
    compute_us = compute_ns // 1000
    queue_us = (queue_ns + compute_ns) // 1000 - compute_us
    return dict(zip(_DURATIONS, (latency_ns // 1000, queue_us, 0, compute_us, 0), strict=True))


def _recent(summaries: Summaries | None) -> dict[str, DurationBins]:
    if summaries is None:
        return {}
    request, queue, compute = (each.bins(time.monotonic()) for each in summaries)
    nothing = DurationBins()
    if request.quantile_ns(1) is not None:
        nothing.add(0)
    return dict(zip(_DURATIONS, (request, queue, nothing, compute, nothing), strict=True))
