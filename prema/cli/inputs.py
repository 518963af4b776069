"""Reads the files of the commands that simulate with no server."""

from __future__ import annotations

import gc
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from npu_sim import load_models
from npu_sim.parts import Model

if TYPE_CHECKING:
    from loadgen import Trace, TraceOptions


def read_inputs(
    trace_path: Path, options: TraceOptions, repositories: tuple[Path, ...], default_latency_ms: float | None
) -> tuple[Trace, Mapping[str, Model]]:
    """The trace, and the models that it may use."""
    from loadgen import read_trace

    # A long trace keeps millions of objects alive, and makes next to no cycles for the collector to find.
    gc.set_threshold(50_000, 20, 100)
    models = load_models(*repositories, default_latency_ms=default_latency_ms)
    return read_trace(trace_path, options), models
