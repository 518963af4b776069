"""A run's figures, overall and by priority, model and NPU: what `summary.json` holds."""

from typing import Any

import numpy as np

from loadgen.records.record import LIVE_COLUMNS, STATUSES, RunRecord
from loadgen.records.verdict import judge
from npu_sim.metrics import Flags, distribution, summarise
from npu_sim.parts import PRIORITY_LEVELS

FORMAT_VERSION = 1

Summary = dict[str, Any]


def summarise_run(run: RunRecord) -> Summary:
    """The summary of a run, with a verdict on the requirements in its `config`."""
    trace, span_s = run.trace, run.outcomes.span_s

    def group(chosen: Flags) -> dict[str, Any]:
        figures = summarise(run.outcomes.select(chosen), span_s)
        for name in LIVE_COLUMNS:
            if name in run.columns:
                measured = run.outcomes.ok if name == "wall_latency_ns" else run.columns[name] >= 0
                figures[name.replace("_ns", "_ms")] = distribution(run.columns[name][chosen & measured] / 1e6)
        return figures

    npus = run.config["npus"] if "policy" in run.config else 0
    counts = np.bincount(run.columns["status"], minlength=len(STATUSES)).tolist()
    codes = {trace.model_names[code]: code for code in np.unique(trace.model).tolist()}
    return {
        "format_version": FORMAT_VERSION,
        "config": run.config,
        "partial": run.partial,
        "notes": list(trace.notes),
        "warnings": run.warnings,
        "statuses": dict(zip(STATUSES, counts, strict=True)),
        "overall": group(np.ones(len(trace), bool)),
        "by_priority": {name: group(trace.priority == level) for name, level in PRIORITY_LEVELS.items()},
        "by_model": {name: group(trace.model == codes[name]) for name in sorted(codes)},
        "by_npu": {str(npu): group(run.columns["npu"] == npu) for npu in range(npus)} if npus > 1 else {},
        "verdict": judge(run, run.config.get("require", ())),
    }
