"""How a model is served: its instances, its sequences, and the values that it answers with."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class InstanceCounts:
    """The copies of a model that can each run one batch at a time. Triton's default is one on each GPU."""

    per_npu: int = 1  # of its GPU groups
    on_host: int = 0  # of its CPU groups

    def total(self, npus: int) -> int:
        """How many there are in a server with so many NPUs."""
        return self.per_npu * npus + self.on_host


@dataclass(frozen=True)
class SequenceConfig:
    """Triton's sequence batcher. A sequence keeps one slot of one instance from its start to its end."""

    slots: int = 1  # of each instance
    direct: bool = True  # each slot has a fixed place in the batch; otherwise the oldest requests go first
    max_idle_us: int = 1_000_000
    iterative: bool = False  # a request needs no id, and is then a sequence by itself
    preferred_batch_sizes: tuple[int, ...] = ()
    max_queue_delay_us: int = 0


@dataclass(frozen=True, eq=False)
class OutputValues:
    """What the user wants in an output, in place of made-up values. One of the three is given."""

    constant: Any = None  # a NumPy array, whose elements are repeated or cut to fill the output
    bounds: tuple[float, float] | None = None  # the least and the greatest value
    echo: str = ""  # the name of an input to send back
