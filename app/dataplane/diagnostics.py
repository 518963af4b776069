"""Triton's logging and trace settings. They are kept and reported back, for clients that set them, and no more."""

from collections.abc import Mapping
from typing import Any

from npu_sim.errors import suggest

from ..errors import BadRequestError
from ..models.registry import Registry

_MAX_NUMBER = 2**32 - 1  # the largest that gRPC can report back
_LOG_DEFAULTS = {
    "log_file": "",
    "log_info": True,
    "log_warning": True,
    "log_error": True,
    "log_verbose_level": 0,
    "log_format": "default",
}
_TRACE_DEFAULTS = {
    "trace_level": ["OFF"],
    "trace_rate": "1000",
    "trace_count": "-1",
    "log_frequency": "0",
    "trace_file": "",
    "trace_mode": "triton",
}


class Diagnostics:
    """The logging and trace settings that clients have set."""

    def __init__(self, registry: Registry) -> None:
        self._registry = registry
        self._log: dict[str, Any] = {}
        self._trace: dict[str | None, dict[str, Any]] = {None: {}}

    def log_settings(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        """Apply `changes`, and return all the logging settings."""
        self._log = _changed(self._log, changes, _LOG_DEFAULTS)
        return _LOG_DEFAULTS | self._log

    def trace_settings(self, name: str | None, changes: Mapping[str, Any]) -> dict[str, Any]:
        """Apply `changes` to a model's trace settings, and return them all.

        A model's settings lie over the server's, whose name is None.
        """
        if name is not None and not self._registry.is_ready(name):
            raise BadRequestError(f"Request for unknown model: '{name}' is not found")
        self._trace[name] = _changed(self._trace.get(name, {}), changes, _TRACE_DEFAULTS)
        return _TRACE_DEFAULTS | self._trace[None] | self._trace[name]


def _changed(
    settings: dict[str, Any], changes: Mapping[str, Any], defaults: Mapping[str, Any]
) -> dict[str, Any]:
    """The settings with `changes` checked and applied. None clears a setting."""
    for key, value in changes.items():
        if key not in defaults:
            raise BadRequestError(f"Unknown setting '{key[:200]}'.{suggest(key[:200], defaults)}")
        if key.endswith("_file") and value:
            raise BadRequestError(f"'{key}' cannot be set over the network")
        wrong_items = type(value) is list and not all(type(item) is str for item in value)
        if value is not None and (type(value) is not type(defaults[key]) or wrong_items):
            raise BadRequestError(
                f"setting '{key}' must be of the same type as its default, {defaults[key]!r}"
            )
        if type(value) is int and not 0 <= value <= _MAX_NUMBER:
            raise BadRequestError(f"setting '{key}' must be from 0 to {_MAX_NUMBER}")
    return {key: value for key, value in {**settings, **changes}.items() if value is not None}
