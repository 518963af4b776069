"""One model's counters, kept as Triton keeps them. Durations are virtual."""

import time
from collections import Counter
from typing import NamedTuple

from npu_sim import Result

from .quantiles import RecentDurations

FAILURE_REASONS = ("REJECTED", "CANCELED", "BACKEND", "OTHER")
# A request that is handed back still pending was lost with a scheduler that raised, or a server that stopped.
_REASONS = {"rejected": "REJECTED", "timeout": "REJECTED", "cancelled": "CANCELED", "pending": "BACKEND"}


class Summaries(NamedTuple):
    """The recent durations of successful requests."""

    request: RecentDurations
    queue: RecentDurations
    compute: RecentDurations


class ModelCounters:
    """The totals of one version of a model, over its own requests and the steps that ensembles gave it."""

    def __init__(self, *, with_summaries: bool = False) -> None:
        self.is_ensemble = False
        self.successes = self.items = self.latency_ns = self.queue_ns = self.compute_ns = 0
        self.failed = self.failed_ns = 0
        self.failures = dict.fromkeys(FAILURE_REASONS, 0)
        self.executions = Counter[int]()  # by batch size
        self.execution_ns = Counter[int]()  # by batch size
        self.last_inference_s = 0.0
        self.summaries = (
            Summaries(RecentDurations(), RecentDurations(), RecentDurations()) if with_summaries else None
        )

    def is_malformed(self, result: Result) -> bool:
        """Whether a request broke the rules of sequences. Like any other malformed one, it is not counted."""
        return result.status == "error" and not self.is_ensemble

    def add(self, result: Result) -> None:
        """Count a request or a step that has ended."""
        if self.is_malformed(result):
            return
        self.last_inference_s = time.time()
        if result.status == "ok":
            self._add_success(result)
        elif self.is_ensemble and result.status not in ("cancelled", "pending"):
            self.add_failure("OTHER", result.elapsed_ns)
        else:
            # Triton's statistics leave out a full queue.
            self.add_failure(_REASONS[result.status], result.elapsed_ns, in_fail=result.status != "rejected")

    def add_failure(self, reason: str, elapsed_ns: int = 0, *, in_fail: bool = True) -> None:
        """Count a failure in the metrics and, with `in_fail`, in the statistics."""
        self.failures[reason] += 1
        if in_fail:
            self.failed += 1
            self.failed_ns += max(elapsed_ns, 0)

    def _add_success(self, result: Result) -> None:
        # An ensemble has no queue: it waits in those of its steps.
        queue_ns = 0 if self.is_ensemble else max(result.latency_ns - result.held_ns - result.compute_ns, 0)
        self.successes += 1
        self.items += result.batch
        self.latency_ns += result.latency_ns
        self.queue_ns += queue_ns
        self.compute_ns += result.compute_ns
        if result.leads_batch:
            size = max(result.batch_size, result.batch)
            self.executions[size] += 1
            self.execution_ns[size] += result.compute_ns
        if self.summaries is not None:
            now_s = time.monotonic()
            self.summaries.request.add(result.latency_ns, now_s)
            self.summaries.queue.add(queue_ns, now_s)
            self.summaries.compute.add(result.compute_ns, now_s)
