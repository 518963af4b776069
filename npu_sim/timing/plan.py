"""A request's tiles in order, with equal runs stored once, and the search for a tile boundary."""

from bisect import bisect_right
from collections.abc import Sequence
from typing import Generic, NamedTuple, Protocol, TypeVar


class Plan(Protocol):
    """What really happens when a request runs alone."""

    @property
    def cycles(self) -> int:
        """Its isolated time."""

    def next_stop(self, offset_cycles: int) -> tuple[int, int]:
        """The first offset, at or after this one, where it can be checkpointed; and the bytes to save there."""


class _Part(Protocol):
    @property
    def cycles(self) -> int: ...


Part = TypeVar("Part", bound=_Part)


class Repeats(Generic[Part]):
    """Parts in order, each repeated some number of times."""

    __slots__ = ("cycles", "parts", "starts")

    def __init__(self, runs: Sequence[tuple[Part, int]]) -> None:
        parts, starts, cycles = [], [], 0
        for part, count in runs:
            parts.append(part)
            starts.append(cycles)
            cycles += part.cycles * count
        self.parts, self.starts, self.cycles = tuple(parts), tuple(starts), cycles


class OutputTile(NamedTuple):
    """The GEMM_OPs that accumulate one tile of outputs: `inner_count` equal ones, then one that ends it."""

    cycles: int
    inner_cycles: int
    inner_count: int
    accumulator_bytes: int


class LayerPlan(NamedTuple):
    """A layer's first load, then its output tiles, in runs of column chunks."""

    cycles: int
    compute_cycles: int  # the array alone, with no memory stalls
    first_load_cycles: int
    chunks: Repeats[Repeats[OutputTile]]
    input_bytes: int  # the earlier layer's outputs that are on chip while this one runs
    output_bytes: int
    spilled_bytes: int  # outputs that did not fit on chip


class TilePlan:
    """The plan of a network, which can stop at the end of any tile.

    Each stage is its layers, repeated for a number of steps. The last stage repeats until `cycles`.
    """

    __slots__ = ("_buffer_bytes", "_held_bytes", "_stages", "cycles")

    def __init__(
        self, stages: Repeats[Repeats[LayerPlan]], cycles: int, held_bytes: list[int], buffer_bytes: int
    ) -> None:
        self._stages = stages
        self._held_bytes = held_bytes
        self._buffer_bytes = buffer_bytes
        self.cycles = cycles

    def next_stop(self, offset_cycles: int) -> tuple[int, int]:
        """The first tile boundary at or after an offset, and the bytes that a checkpoint saves there."""
        if not offset_cycles:
            return 0, 0
        # Find the tile that holds the last cycle executed, so that an offset on a boundary stops right there.
        stages = self._stages
        index = bisect_right(stages.starts, offset_cycles - 1) - 1
        stage, held_bytes = stages.parts[index], self._held_bytes[index]
        within = (offset_cycles - 1 - stages.starts[index]) % stage.cycles
        index = bisect_right(stage.starts, within) - 1
        within -= stage.starts[index]
        end, buffer_bytes, accumulator_bytes = _stop_in_layer(stage.parts[index], within)
        buffer_bytes = min(buffer_bytes + held_bytes, self._buffer_bytes)
        return offset_cycles - 1 - within + end, buffer_bytes + accumulator_bytes


def _stop_in_layer(layer: LayerPlan, offset: int) -> tuple[int, int, int]:
    """The end of the instruction in flight, and the live bytes then in the buffer and in the accumulators."""
    cycles, _, first_load_cycles, chunks, input_bytes, output_bytes, spilled_bytes = layer
    within = offset - first_load_cycles
    if within < 0:
        return first_load_cycles, input_bytes, 0
    index = bisect_right(chunks.starts, within) - 1
    chunk = chunks.parts[index]
    within = (within - chunks.starts[index]) % chunk.cycles
    index = bisect_right(chunk.starts, within) - 1
    tile_cycles, inner_cycles, inner_count, accumulator_bytes = chunk.parts[index]
    within = (within - chunk.starts[index]) % tile_cycles
    finished = offset - within  # where the last whole output tile ended
    if within < inner_cycles * inner_count:
        end = offset - within % inner_cycles + inner_cycles
    else:
        end = finished = finished + tile_cycles
        accumulator_bytes = 0
    kept_bytes = output_bytes - spilled_bytes
    if end == cycles:
        return end, kept_bytes, 0
    # Outputs build up in step with the time spent on finished output tiles.
    made_bytes = output_bytes * (finished - first_load_cycles) // chunks.cycles
    return end, input_bytes + min(made_bytes, kept_bytes), accumulator_bytes


class FixedPlan(NamedTuple):
    """The plan of a model with a measured latency, which can stop at any cycle."""

    cycles: int
    checkpoint_bytes: int

    def next_stop(self, offset_cycles: int) -> tuple[int, int]:
        """The same offset, and the bytes that a checkpoint saves: none if it has not started."""
        return offset_cycles, self.checkpoint_bytes if offset_cycles else 0
