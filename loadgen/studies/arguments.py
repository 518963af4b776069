"""The arguments that `compare` and `plan` share, checked and with their defaults filled in."""

from collections.abc import Iterable

from loadgen.records.verdict import parse_requirement
from npu_sim import InputError, SimConfig
from npu_sim.parts import POLICIES


def checked_configs(configs: Iterable[SimConfig] | None) -> list[SimConfig]:
    """The schedulers to study; by default every built-in policy."""
    if configs is None:
        return [SimConfig(policy) for policy in POLICIES]
    listed = list(configs) if isinstance(configs, Iterable) else []
    if not listed or not all(isinstance(config, SimConfig) for config in listed):
        raise InputError('configs must be a list of one or more SimConfig, such as [SimConfig("fcfs")].')
    return listed


def checked_requirements(require: str | Iterable[str]) -> list[str]:
    """One rule or several, as a list."""
    texts = [require] if isinstance(require, str) else list(require or ())
    for text in texts:
        parse_requirement(text)
    return texts
