"""A request's parameters: those that mean something here, and their checks."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from npu_sim import SequenceMark
from npu_sim.parts import DRAW_COUNT, PRIORITY_LEVELS

from ..errors import BadRequestError, UnsupportedError
from ..limits import MAX_SEQUENCE_ID_LENGTH

_SCALARS = (bool, int, float, str)
_EMPTY_FINAL_KEY = "triton_enable_empty_final_response"


class Parameters(NamedTuple):
    """The request parameters that mean something here. Zero stands for not given."""

    priority: int = 0
    timeout_us: int = 0
    sla_us: int = 0
    output_length: int = 0
    priority_name: str = ""  # in place of `priority`
    sequence: SequenceMark = SequenceMark()
    report_steps: bool = False
    collect_responses: bool = False  # a decoupled model answers once, at its end
    empty_final_response: bool = False
    time_draw: int = 0


def read_parameters(given: Mapping[str, Any]) -> Parameters:
    """Check a request's parameters, and pick out those that mean something here."""
    for key, value in given.items():
        if not isinstance(value, _SCALARS):
            raise BadRequestError(
                f"parameter '{key}' has invalid type. It should be a number, a boolean or a string"
            )
        if key.startswith("triton_") and key != _EMPTY_FINAL_KEY:
            raise BadRequestError(f"parameter '{key}': names starting with 'triton_' are reserved")
    name = given.get("priority_name", "")
    if name not in ("", *PRIORITY_LEVELS):
        raise BadRequestError("parameter 'priority_name' must be high, medium or low")
    time_draw = whole_number(given, "time_draw")
    if time_draw > DRAW_COUNT:
        raise BadRequestError(f"parameter 'time_draw' must be at most {DRAW_COUNT}; leave it out to draw one")
    return Parameters(
        whole_number(given, "priority"),
        whole_number(given, "timeout"),
        whole_number(given, "sla_us"),
        whole_number(given, "output_length"),
        name,
        SequenceMark(_sequence_id(given), _flag(given, "sequence_start"), _flag(given, "sequence_end")),
        _flag(given, "report_steps"),
        _flag(given, "collect_responses"),
        given.get(_EMPTY_FINAL_KEY) is True,
        time_draw,
    )


def whole_number(parameters: Mapping[str, Any], key: str) -> int:
    """The parameter `key`, which must be a whole number. It is 0 if absent."""
    value = parameters.get(key, 0)
    if type(value) is not int or value < 0:
        raise BadRequestError(f"parameter '{key}' must be a whole number, 0 or more")
    return value


def _flag(parameters: Mapping[str, Any], key: str) -> bool:
    value = parameters.get(key, False)
    if type(value) is not bool:
        raise BadRequestError(f"Unable to parse '{key}': give true or false")
    return value


def _sequence_id(parameters: Mapping[str, Any]) -> int | str:
    value = parameters.get("sequence_id", 0)
    if type(value) is int and value >= 0:
        return value
    if type(value) is not str:
        raise BadRequestError("Unable to parse 'sequence_id': give a string, or a whole number below 2^64")
    if len(value) > MAX_SEQUENCE_ID_LENGTH:
        raise UnsupportedError(
            f"string correlation ID cannot be longer than {MAX_SEQUENCE_ID_LENGTH} characters"
        )
    return value
