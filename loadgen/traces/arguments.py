"""Checks the arguments that the Python functions share, since a slip would fail far from its cause."""

from collections.abc import Mapping

from loadgen.traces.options import TraceOptions
from loadgen.traces.trace import Trace
from npu_sim import InputError, SimConfig

_EXPECTED: dict[str, tuple[type, str]] = {
    "trace": (Trace, "a Trace, from read_trace(path) or generate()"),
    "config": (SimConfig, 'a SimConfig, such as SimConfig("fcfs")'),
    "models": (Mapping, "a mapping of models, from load_models(folder)"),
    "options": (TraceOptions, "a TraceOptions, such as TraceOptions(load=0.8)"),
}


def check_arguments(**given: object) -> None:
    """Refuse an argument of the wrong type. Any but `trace` may be None."""
    for name, value in given.items():
        kind, wanted = _EXPECTED[name]
        if not isinstance(value, kind) and (value is not None or name == "trace"):
            raise InputError(f"{name} must be {wanted}, not a {type(value).__name__}.")
