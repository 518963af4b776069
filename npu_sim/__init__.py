"""A simulated preemptible NPU, scheduled as in the PREMA paper. `__all__` is the public API."""

from npu_sim.config import SimConfig
from npu_sim.engine import Engine
from npu_sim.errors import InputError, PolicyError, PremaError
from npu_sim.hardware import Hardware
from npu_sim.importers.hardware_file import load_hardware
from npu_sim.importers.repository import load_models
from npu_sim.requests.job import Job
from npu_sim.requests.request import Request, SequenceMark
from npu_sim.requests.result import Result, StepResult
from npu_sim.scheduling.execution import Span
from npu_sim.scheduling.policies.base import Policy, RankedPolicy, ScanningPolicy
from npu_sim.scheduling.policies.prema import PlainPrema
from npu_sim.scheduling.task import Task
from npu_sim.timing.costs import Costs
from npu_sim.timing.work import Work

__all__ = [
    "Costs",
    "Engine",
    "Hardware",
    "InputError",
    "Job",
    "PlainPrema",
    "Policy",
    "PolicyError",
    "PremaError",
    "RankedPolicy",
    "Request",
    "Result",
    "ScanningPolicy",
    "SequenceMark",
    "SimConfig",
    "Span",
    "StepResult",
    "Task",
    "Work",
    "load_hardware",
    "load_models",
]
