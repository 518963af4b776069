"""The counters as Prometheus metrics: Triton's under their own names, and the simulator's under `prema_`."""

import time
from collections import Counter
from collections.abc import Iterator
from itertools import accumulate
from typing import NamedTuple

from prometheus_client import CollectorRegistry, Metric
from prometheus_client.core import HistogramMetricFamily
from prometheus_client.registry import Collector

from ..dataplane.service import DataPlane
from ..monitoring.sla import Histogram
from .exposition import family, render
from .model_metrics import model_metrics

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_UTILISATION_WINDOW_S = 1.0


class _UsageSample(NamedTuple):
    """Each NPU's totals at one instant."""

    wall_s: float
    cycle: int
    usage: list[Counter[str]]


class Metrics(Collector):
    """Turns the server's counters into Prometheus metrics at each scrape."""

    def __init__(self, dataplane: DataPlane) -> None:
        self._dataplane = dataplane
        self._statistics = dataplane.statistics
        self._older = self._newer = _UsageSample(time.perf_counter(), *dataplane.engine.usage())
        self._registry = CollectorRegistry()
        self._registry.register(self)

    def render(self) -> bytes:
        """The body of a reply to /metrics."""
        return render(self._registry)

    def collect(self) -> Iterator[Metric]:
        """Every metric family, as it is now."""
        yield from model_metrics(self._dataplane)
        yield from self._of_npus()
        yield from self._of_priorities()
        yield from self._of_server()
        config = self._dataplane.engine.config
        scheduler = {"policy": config.policy_name, "mechanism": config.mechanism}
        yield family("prema_scheduler_info", "The scheduler in force", [(scheduler, 1)], "gauge")

    def _of_server(self) -> Iterator[Metric]:
        lag = self._dataplane.lag
        for name, meaning, value in (
            ("scheduler_failures_total", "Times that the policy raised", self._dataplane.engine.failures),
            ("paused_seconds_total", "Wall time lost to pauses of the server", lag.paused_s),
            ("late_replies_total", "Replies that left 100 ms or more after they were due", lag.late_replies),
        ):
            yield family(f"prema_{name}", meaning, [({}, value)])
        worst_s = lag.worst_reply_ns / 1e9
        yield family(
            "prema_late_reply_max_seconds", "How late the worst of them was", [({}, worst_s)], "gauge"
        )

    def _of_npus(self) -> Iterator[Metric]:
        now = _UsageSample(time.perf_counter(), *self._dataplane.engine.usage())
        # The window moves on at most once a second, so that scrapes in quick succession do not shrink it.
        if now.wall_s - self._newer.wall_s >= _UTILISATION_WINDOW_S:
            self._older, self._newer = self._newer, now
        span_cycles = max(now.cycle - self._older.cycle, 1)
        as_gpus = [{"gpu_uuid": f"NPU-{index}"} for index in range(len(now.usage))]
        shares = [
            min((after["busy_cycles"] - before["busy_cycles"]) / span_cycles, 1)
            for before, after in zip(self._older.usage, now.usage, strict=True)
        ]
        yield family(
            "nv_gpu_utilization",
            "Share of recent time that the NPU was busy",
            zip(as_gpus, shares, strict=True),
            "gauge",
        )
        memory_bytes = self._dataplane.engine.config.hardware.memory_bytes
        yield family(
            "nv_gpu_memory_total_bytes", "The NPU's memory", [(gpu, memory_bytes) for gpu in as_gpus], "gauge"
        )

        npus = [({"npu": str(index)}, usage) for index, usage in enumerate(now.usage)]
        preemptions = [
            (label | {"mechanism": mechanism}, usage[f"{mechanism}s"])
            for label, usage in npus
            for mechanism in ("checkpoint", "kill")
        ]
        yield family("prema_preemptions_total", "Times that a task lost the NPU", preemptions)
        to_ns = self._dataplane.engine.config.hardware.cycles_to_ns
        for name, key, meaning in (
            ("npu_busy", "busy_cycles", "Time that the NPU was busy"),
            ("context_switch", "switch_cycles", "Time spent saving and restoring contexts"),
            ("killed_work", "killed_cycles", "Execution that kills threw away"),
        ):
            seconds = [(label, self._statistics.wall_ns(to_ns(usage[key])) / 1e9) for label, usage in npus]
            yield family(f"prema_{name}_seconds_total", meaning, seconds)

    def _of_priorities(self) -> Iterator[Metric]:
        groups = self._statistics.by_priority.items()
        requests = [({"priority": name}, group.requests) for name, group in groups]
        yield family("prema_requests_total", "Requests that have ended", requests)
        violations = [({"priority": name}, group.violations) for name, group in groups]
        yield family("prema_sla_violations_total", "Requests that were late or failed", violations)
        latencies = {name: group.latency_s for name, group in groups}
        yield _histograms("prema_request_latency_seconds", "Latency of successful requests", latencies)
        slowdowns = {name: group.slowdown for name, group in groups}
        yield _histograms("prema_request_slowdown", "Latency over isolated time", slowdowns)


def _histograms(name: str, meaning: str, by_priority: dict[str, Histogram]) -> Metric:
    histograms = HistogramMetricFamily(name, meaning, labels=["priority"])
    for priority, histogram in by_priority.items():
        bounds = [*(str(float(bound)) for bound in histogram.bounds), "+Inf"]
        histograms.add_metric(
            [priority], list(zip(bounds, accumulate(histogram.counts), strict=True)), histogram.total
        )
    return histograms
