"""The paper's metrics with 95% intervals, by resampling whole workloads.

A statistic is an array of replicates: its value on the workloads as drawn, then on each resample. All
statistics share the resamples, so arithmetic on them gives paired intervals.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

RESAMPLES = 1000

Array = NDArray[Any]
Columns = Mapping[str, Array]  # each has a row for each workload, and a column for each of its tasks
Row = dict[str, Any]


class Bootstrap:
    """One set of resamples of the workloads, and statistics over it."""

    def __init__(self, workloads: int, seed: int) -> None:
        random = np.random.default_rng([seed, 0, 2])
        drawn = random.multinomial(workloads, np.full(workloads, 1 / workloads), RESAMPLES)
        self._counts = np.vstack([np.ones(workloads), drawn])

    def mean(self, values: Array, chosen: Array | bool = True) -> Array:
        """The mean of the chosen values, whose first axis is the workload. NaN where there are none."""
        mask = np.broadcast_to(chosen, values.shape).reshape(len(values), -1)
        sums = (values.reshape(mask.shape) * mask).sum(axis=1)
        # Not a matrix product, whose rounding may vary with the number of threads.
        totals, counts = (np.einsum("rw,w->r", self._counts, each) for each in (sums, 1.0 * mask.sum(axis=1)))
        return ratio(totals, counts)

    def percentile(self, values: Array, chosen: Array, percent: int) -> Array:
        """A percentile of the chosen values, by nearest rank as in `npu_sim.metrics`."""
        if not chosen.any():
            return np.full(len(self._counts), np.nan)
        order = np.argsort(values[chosen], kind="stable")
        ranks = self._counts[:, np.nonzero(chosen)[0][order]].cumsum(axis=1)
        found = values[chosen][order][(100 * ranks >= percent * ranks[:, -1:]).argmax(axis=1)]
        return np.where(ranks[:, -1] > 0, found, np.nan)

    def correlation(self, first: Array, second: Array) -> Array:
        """Pearson's correlation of two columns."""
        first, second = first - first.mean(), second - second.mean()
        first_mean, second_mean = self.mean(first), self.mean(second)
        variances = (self.mean(first**2) - first_mean**2) * (self.mean(second**2) - second_mean**2)
        return ratio(self.mean(first * second) - first_mean * second_mean, np.sqrt(variances))

    def gains(self, measured: Columns, baseline: Columns, chosen: Array | bool = True) -> dict[str, Array]:
        """How many times better `measured` is, as ratios of means; and fairness as a mean of ratios too."""
        ours, theirs = workload_metrics(measured), workload_metrics(baseline)
        ratios = {name: self.mean(ours[name], chosen) / self.mean(theirs[name], chosen) for name in ours}
        return {
            "antt_gain": 1 / ratios["antt"],
            "stp_gain": ratios["stp"],
            "fairness_gain": ratios["fairness"],
            "fairness_gain_mean_of_ratios": self.mean(ours["fairness"] / theirs["fairness"], chosen),
        }


def workload_metrics(measured: Columns) -> dict[str, Array]:
    """`npu_sim.metrics.summarise` for many workloads at once; their tasks lie along the last axis."""
    slowdown = measured["slowdown"]
    progress = 1 / (slowdown * measured["weight"])
    return {
        "antt": slowdown.mean(axis=-1),
        "stp": (1 / slowdown).sum(axis=-1),
        "fairness": progress.min(axis=-1) / progress.max(axis=-1),
    }


def ratio(top: Array, bottom: Array) -> Array:
    """One array over another, with NaN where that would divide by zero."""
    return np.asarray(top / np.where(bottom == 0, np.nan, bottom))


def cells(**statistics: Array) -> Row:
    """Each statistic as `name`, `name_low` and `name_high`. One that was not resampled has no interval."""
    row = {}
    for name, replicates in statistics.items():
        resampled = replicates[1:][np.isfinite(replicates[1:])]
        low, high = np.quantile(resampled, [0.025, 0.975]) if len(resampled) else (np.nan, np.nan)
        for suffix, value in (("", replicates[0]), ("_low", low), ("_high", high)):
            row[name + suffix] = float(f"{value:.6g}") if np.isfinite(value) else None
    return row
