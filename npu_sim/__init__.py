"""A simulated preemptible NPU, scheduled as in the PREMA paper. `__all__` is the public API."""

from npu_sim.config import SimConfig
from npu_sim.errors import InputError, PolicyError, PremaError
from npu_sim.hardware import Hardware
from npu_sim.importers.hardware_file import load_hardware
from npu_sim.importers.repository import load_models
from npu_sim.scheduling.engine import Engine
from npu_sim.scheduling.policies.base import Policy, RankedPolicy, ScanningPolicy
from npu_sim.scheduling.task import Job, Task
from npu_sim.timing.costs import Costs, Work

__all__ = [
    "Costs",
    "Engine",
    "Hardware",
    "InputError",
    "Job",
    "Policy",
    "PolicyError",
    "PremaError",
    "RankedPolicy",
    "ScanningPolicy",
    "SimConfig",
    "Task",
    "Work",
    "load_hardware",
    "load_models",
]
