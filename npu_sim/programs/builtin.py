"""The programs, by the name that a model gives in `program_name`."""

from npu_sim.programs.base import Program
from npu_sim.programs.dynamic_batching import BatchedProgram
from npu_sim.programs.ensemble import EnsembleProgram
from npu_sim.programs.sequence import SequenceProgram
from npu_sim.programs.single import SingleProgram

PROGRAMS: dict[str, type[Program]] = {
    "single": SingleProgram,
    "batched": BatchedProgram,
    "ensemble": EnsembleProgram,
    "sequence": SequenceProgram,
}
