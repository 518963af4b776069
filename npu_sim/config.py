"""Everything that decides a simulation's result, apart from its requests."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any, Self

from npu_sim.errors import InputError, require_known, require_number
from npu_sim.hardware import Hardware
from npu_sim.importers.hardware_file import load_hardware
from npu_sim.scheduling.mechanisms import MECHANISMS
from npu_sim.scheduling.policies.builtin import policy_class
from npu_sim.scheduling.routers import ROUTERS
from npu_sim.scheduling.settings import TRITON, Settings
from npu_sim.timing.predictor import PREDICTORS

MAX_NPUS = 4096


def scheduler_label(policy: str, mechanism: str) -> str:
    """A scheduler's name in tables and legends."""
    return policy if policy == TRITON else f"{policy} + {mechanism}"


@dataclass(frozen=True)
class SimConfig(Settings):
    """The scheduler and the NPU, checked once.

    `policy` is a built-in name, `module:Class`, or a class. `hardware` is a `Hardware`, a preset's name or a
    file's path. `weights` are the tokens of low, medium and high.
    """

    def __post_init__(self) -> None:
        policy_class(self.policy)
        require_known("mechanism", [self.mechanism], MECHANISMS)
        require_known("predictor", [self.predictor], PREDICTORS)
        require_known("router", [self.router], ROUTERS)
        require_number("npus", self.npus, 1, MAX_NPUS, whole=True)
        require_number("max_wait_ms", self.max_wait_ms, 0.001, 10**12)
        if not isinstance(self.admission_control, bool):
            raise InputError(f"admission_control must be true or false, not {self.admission_control!r}.")
        require_number("period_ms", self.period_ms, 0.001, 10**6)
        require_number("sla_factor", self.sla_factor, 0.001, 10**9)
        object.__setattr__(self, "weights", _checked_weights(self.weights))
        object.__setattr__(self, "hardware", _checked_hardware(self.hardware))

    def to_json(self) -> dict[str, Any]:
        """The settings as plain values, as a run's summary records them."""
        return {**asdict(self), "policy": self.policy_name, "weights": list(self.weights)}

    @classmethod
    def from_json(cls, values: Mapping[str, Any]) -> Self:
        """The inverse of `to_json`. Other keys are passed over, so a run's whole `config` can be given."""
        return cls(**{each.name: values[each.name] for each in fields(cls) if each.name in values})


def _checked_weights(weights: object) -> tuple[float, ...]:
    if not isinstance(weights, tuple | list) or len(weights) != 3:
        raise InputError("weights must be three numbers, for low, medium and high, such as 1,3,9.")
    for weight in weights:
        require_number("A weight", weight, 0.001, 10**6)
    if not weights[0] < weights[1] < weights[2]:
        raise InputError(f"weights must rise from low to high, such as 1,3,9, not {weights}.")
    return tuple(weights)


def _checked_hardware(hardware: object) -> Hardware:
    if isinstance(hardware, Hardware):
        return hardware
    if isinstance(hardware, str | Path):
        return load_hardware(hardware)
    if isinstance(hardware, Mapping):
        return Hardware.from_json(hardware)
    raise InputError(f"hardware must be a Hardware, a preset's name or a file's path, not {hardware!r}.")
