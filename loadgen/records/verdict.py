"""Requirements such as `high.p99<=20ms`, and whether a run meets them.

A request that did not succeed must never look good:
- It violates its SLA, and adds nothing to STP, throughput or goodput.
- It is infinitely slow in any time or slowdown; yet it is no proof of slowness for a rule such as `p50>=1ms`.
- It leaves ANTT and fairness with no value, and a rule on them fails whatever its sign.
- It cannot raise a rate by ending the run early.
"""

import math
import operator
import re
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from loadgen.records.record import RunRecord
from loadgen.records.tables import figure
from loadgen.traces.options import NS_PER_UNIT
from loadgen.traces.trace import Trace
from npu_sim.errors import InputError, suggest
from npu_sim.metrics import Flags, Floats, Measurements, percentile, summarise
from npu_sim.parts import PRIORITY_LEVELS, builtin_models

_COMPARISONS: dict[str, Callable[[Any, float], bool]] = {
    "<=": operator.le,
    "<": operator.lt,
    ">=": operator.ge,
    ">": operator.gt,
}
_WHOLE_RUN = ("", "all", "overall")

# Each figure's key in a summary's group, and the kind of value that it is.
_FIGURES = {
    "violations": ("sla_violation_rate", "share"),
    "attainment": ("sla_violation_rate", "share"),
    "antt": ("antt", "factor"),
    "stp": ("stp", "number"),
    "fairness": ("fairness", "number"),
    "throughput": ("throughput_rps", "rate"),
    "goodput": ("goodput_rps", "rate"),
}
_MORE_IS_BETTER = ("attainment", "stp", "fairness", "throughput", "goodput")
_UNIT_SIGNS = {"time": " ms", "factor": "x", "share": "%", "rate": "/s", "number": ""}
_UNITS: dict[str, dict[str, Decimal]] = {
    "time": {unit: Decimal(ns) / 10**6 for unit, ns in NS_PER_UNIT.items()},
    "factor": {"x": Decimal(1), "": Decimal(1)},
    "share": {"%": Decimal("0.01"), "": Decimal(1)},
    "rate": {"/s": Decimal(1), "rps": Decimal(1), "": Decimal(1)},
    "number": {"": Decimal(1)},
}
_RULE = re.compile(
    r"(?P<subject>.+?)\s*(?P<sign><=|>=|<|>)\s*(?P<limit>\d+\.?\d*|\.\d+)\s*(?P<unit>[a-z%/]*)", re.I
)
_SUBJECT = re.compile(
    r"(?:(?P<group>.+?)\.)??(?:(?P<of>latency|latency_ms|slowdown|wall|first_response|first_response_ms)[._])?"
    r"(?P<figure>p\d\d?(?:\.\d+)?|p100|[a-z_]+)",
    re.IGNORECASE,
)


class Requirement(NamedTuple):
    """A parsed rule. `limit` is in ms for a time, and from 0 to 1 for a share."""

    text: str
    group: str  # a priority, a model, or one of _WHOLE_RUN
    figure: str
    of: str  # `latency`, `slowdown`, `wall` or `first_response` for a statistic, and otherwise empty
    kind: str
    sign: str
    limit: float

    @property
    def is_floor(self) -> bool:
        """Whether the figure must be above the limit, not below it."""
        return self.sign.startswith(">")

    @property
    def asks_for_worse(self) -> bool:
        """Whether it is a rule such as `p99>=5ms`, which poorer service helps to meet."""
        return self.is_floor != (self.figure in _MORE_IS_BETTER)


def parse_requirement(text: str) -> Requirement:
    """Read a rule such as `high.p99<=20ms`, or raise InputError."""
    rule = _RULE.fullmatch(text.strip())
    subject = rule and _SUBJECT.fullmatch(rule["subject"])
    if not rule or not subject:
        raise InputError(
            f"--require '{text}' is not a rule. Write it in quotes like 'high.p99<=20ms' or 'violations<1%'."
        )
    name, unit, of = subject["figure"].lower(), rule["unit"].lower(), ""
    name = next((alias for alias, (key, _) in _FIGURES.items() if name == key), name)
    if re.fullmatch(r"mean|max|p[\d.]+", name):
        of = (subject["of"] or ("slowdown" if unit == "x" else "latency")).lower().removesuffix("_ms")
        kind = "factor" if of == "slowdown" else "time"
        unit = unit or ("ms" if (subject["of"] or "").lower().endswith("_ms") else "")
    elif name in _FIGURES and not subject["of"]:
        kind = _FIGURES[name][1]
    elif name in ("first_response", "first_response_ms"):
        raise InputError(f"--require '{text}': say which statistic, as in 'first_response.p99<=200ms'.")
    else:
        hint = suggest(name, ["p50", "p95", "p99", "mean", "max", "first_response.p99", *_FIGURES])
        raise InputError(f"--require '{text}': '{name}' is not a figure.{hint}")
    if unit not in _UNITS[kind] or (kind == "share" and not unit and float(rule["limit"]) >= 1):
        units = [each for each in _UNITS[kind] if each]
        if kind == "time":
            units.append("x for a slowdown")
        raise InputError(
            f"--require '{text}': give {rule['limit']} the unit {' or '.join(units) or 'of none'}."
        )
    limit = float(Decimal(rule["limit"]) * _UNITS[kind][unit])
    return Requirement(text.strip(), subject["group"] or "", name, of, kind, rule["sign"], limit)


def check_groups(texts: Iterable[str], model_names: Sequence[str]) -> None:
    """Refuse a misspelt group before the run. A real model that the trace lacks is just "no data"."""
    for requirement in map(parse_requirement, texts):
        group = requirement.group
        if group.lower() not in (*_WHOLE_RUN, *PRIORITY_LEVELS) and group not in (
            *model_names,
            *builtin_models(),
        ):
            hint = suggest(group, [*PRIORITY_LEVELS, *model_names])
            raise InputError(f"--require '{requirement.text}': '{group}' is not a priority or a model.{hint}")


def judge(run: RunRecord, texts: Sequence[str]) -> dict[str, Any] | None:
    """The verdict as a summary holds it; None without requirements."""
    if not texts:
        return None
    results = []
    for requirement in map(parse_requirement, texts):
        value = measure(run, requirement)
        # A mean of equal times can come out a last bit above them.
        if value is not None and math.isclose(value, requirement.limit, rel_tol=1e-14):
            value = requirement.limit
        finite = value is not None and math.isfinite(value)
        results.append(
            {
                "requirement": requirement.text,
                "measured": value if finite else None,
                "shown": show(value, requirement),
                "passed": finite and _COMPARISONS[requirement.sign](value, requirement.limit),
            }
        )
    return {"passed": not run.partial and all(each["passed"] for each in results), "requirements": results}


def show(value: float | None, requirement: Requirement) -> str:
    """A measured value with its unit, and with enough digits to tell on which side of the limit it lies."""
    if value is None:
        return "no data"
    if math.isinf(value):
        return "too many requests did not succeed"
    scale = 100 if requirement.kind == "share" else 1
    exact, limit = Decimal(repr(float(value))) * scale, Decimal(repr(requirement.limit)) * scale
    text = figure(float(exact))
    shown = Decimal(text.replace(",", ""))
    while shown.compare(limit) != exact.compare(limit):
        places = -int(shown.as_tuple().exponent)
        text = f"{exact:,.{places + 1}f}"
        shown = Decimal(text.replace(",", ""))
    return text + _UNIT_SIGNS[requirement.kind]


def _members(trace: Trace, group: str) -> Flags:
    if group.lower() in _WHOLE_RUN:
        return np.ones(len(trace), bool)
    if group.lower() in PRIORITY_LEVELS:
        return np.asarray(trace.priority == PRIORITY_LEVELS[group.lower()])
    return np.asarray(trace.model == (trace.model_names.index(group) if group in trace.model_names else -1))


def measure(run: RunRecord, requirement: Requirement) -> float | None:
    """The figure that a rule is judged on: None with no data, and infinite where failures leave it no value."""
    chosen = _members(run.trace, requirement.group)
    if not chosen.any() or (requirement.of == "wall" and "wall_latency_ns" not in run.columns):
        return None
    outcomes = _outcomes_with_lag(run)
    group = outcomes.select(chosen)
    if requirement.figure == "attainment":
        return float(group.met_sla.mean())
    if requirement.figure in ("antt", "fairness") and not group.ok.all():
        return math.inf
    if not requirement.of:
        span_s = _span_with_failures_s(run, outcomes) if requirement.is_floor else outcomes.span_s
        value: float | None = summarise(group, span_s)[_FIGURES[requirement.figure][0]]
        return value
    values = run.columns["wall_latency_ns"][chosen] / 1e6 if requirement.of == "wall" else group.latency_ms
    if requirement.of == "first_response":
        lag_ms = group.latency_ms - run.outcomes.latency_ms[chosen]
        values = run.first_response_ns[chosen] / 1e6 + lag_ms
    if requirement.of == "slowdown":
        values = values / group.isolated_ms
    slowest = _statistic(np.where(group.ok, values, np.inf), requirement.figure)
    if requirement.is_floor and math.isfinite(slowest):
        return _statistic(np.where(group.ok, values, 0), requirement.figure)
    return slowest


def _outcomes_with_lag(run: RunRecord) -> Measurements:
    """The measurements, plus send lag if the generator fell behind: the server's latencies leave that wait out."""
    if not run.late_sends_ms or "server_speed" not in run.config:
        return run.outcomes
    lag_ms = run.columns["send_lag_ns"] / 1e6 * run.config["speed"]
    return run.outcomes._replace(latency_ms=run.outcomes.latency_ms + lag_ms)


def _span_with_failures_s(run: RunRecord, outcomes: Measurements) -> float:
    """The run's length, if each failed request lasts its isolated time, or its time-out where that ended it later."""
    waited_ms = np.where(run.has_status("timeout"), run.trace.timeout_us / 1e3, 0)
    lasted_ms = np.where(outcomes.ok, outcomes.latency_ms, np.maximum(outcomes.isolated_ms, waited_ms))
    return float((outcomes.arrival_ms + lasted_ms).max() - outcomes.arrival_ms.min()) / 1e3


def _statistic(values: Floats, name: str) -> float:
    ascending = np.sort(values)
    if name == "mean":
        return float(ascending.mean())
    return percentile(ascending, 100 if name == "max" else float(name[1:]))
