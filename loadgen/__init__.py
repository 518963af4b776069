"""Makes load and judges results. `__all__` is the public API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from loadgen.runs.read import read_run
from loadgen.runs.run import Run
from loadgen.runs.simulate import Interrupted, simulate
from loadgen.traces.options import Mix, TraceOptions
from loadgen.traces.read import read_trace
from loadgen.traces.trace import Trace

if TYPE_CHECKING:
    from loadgen.remote.replay import ReplayOptions, replay

__all__ = [
    "Interrupted",
    "Mix",
    "ReplayOptions",
    "Run",
    "Trace",
    "TraceOptions",
    "read_run",
    "read_trace",
    "replay",
    "simulate",
]


def __getattr__(name: str) -> Any:
    # The HTTP libraries take longer to import than most simulations take to run.
    if name in ("ReplayOptions", "replay"):
        return getattr(import_module("loadgen.remote.replay"), name)
    raise AttributeError(f"module 'loadgen' has no attribute '{name}'")
