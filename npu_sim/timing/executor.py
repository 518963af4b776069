"""What really happens on the NPU, in the paper's instructions. It is independent of the predictor.

For each chunk of columns that fits the accumulators, and each tile of outputs in it:

- LOAD_TILE brings a tile of weights, and any activations that are not on chip;
- GEMM_OP (CONV_OP for a lowered convolution) multiplies them, once for each tile along k;
- VECTOR_OP applies the fused activation and pooling, a column a cycle for each pass;
- STORE_TILE writes out whatever the activation buffer has no room for.

Transfers are double-buffered, so a GEMM_OP takes the longer of its own time and its transfers'. Nothing
hides a layer's first load or the memory latency before it.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

from npu_sim.hardware import Hardware
from npu_sim.models.layers import Layer, Stage
from npu_sim.timing.lowering import Gemm, lower, split
from npu_sim.timing.plan import LayerPlan, OutputTile, Repeats, TilePlan

_EVERYTHING_BYTES = 2**200  # more than any layer's input


class Executor:
    """Plans networks on one NPU, and remembers the layers that it has met."""

    def __init__(self, hardware: Hardware) -> None:
        self._hardware = hardware
        self._layer = lru_cache(maxsize=2**16)(self._plan_layer)
        self._stage = lru_cache(maxsize=2**15)(self._plan_stage)
        self._outline = lru_cache(maxsize=2**14)(self._plan_outline)

    def forget(self) -> None:
        """Drop the remembered plans."""
        self._layer.cache_clear()
        self._stage.cache_clear()
        self._outline.cache_clear()

    def layer_plans(self, stages: Sequence[Stage], batch: int) -> list[Repeats[LayerPlan]]:
        """The plans of the layers in one step of each stage."""
        plans = []
        off_chip_bytes = _EVERYTHING_BYTES  # a request's input starts in memory
        for stage in stages:
            plans.append(self._stage(stage.layers, batch, off_chip_bytes))
            off_chip_bytes = plans[-1].parts[-1].spilled_bytes
        return plans

    def plan(self, stages: Sequence[Stage], batch: int) -> TilePlan:
        """The plan of a whole network at one batch size."""
        # Requests that differ only in their last stage's steps, as output lengths make them, share the rest.
        last = stages[-1]
        once, held_bytes = self._outline((*stages[:-1], Stage(last.layers, 1, last.held_elements)), batch)
        cycles = once.cycles + (last.steps - 1) * once.parts[-1].cycles
        return TilePlan(once, cycles, held_bytes, self._hardware.activation_buffer_bytes)

    def _plan_outline(
        self, stages: tuple[Stage, ...], batch: int
    ) -> tuple[Repeats[Repeats[LayerPlan]], list[int]]:
        steps = Repeats(list(zip(self.layer_plans(stages, batch), [s.steps for s in stages], strict=True)))
        return steps, [stage.held_elements * batch * self._hardware.bytes_per_element for stage in stages]

    def _plan_stage(self, layers: tuple[Layer, ...], batch: int, off_chip_bytes: int) -> Repeats[LayerPlan]:
        plans = []
        for layer in layers:
            plans.append(self._layer(layer, batch, off_chip_bytes))
            off_chip_bytes = plans[-1].spilled_bytes
        return Repeats([(plan, 1) for plan in plans])

    def _plan_layer(self, layer: Layer, batch: int, off_chip_bytes: int) -> LayerPlan:
        return _LayerPlanner(layer, batch, off_chip_bytes, self._hardware).plan()


class _LayerPlanner:
    """Lays one layer out in tiles, and times each."""

    def __init__(self, layer: Layer, batch: int, off_chip_bytes: int, hardware: Hardware) -> None:
        self._layer = layer
        self._hardware = hardware
        self._gemms = lower(layer, batch, hardware)
        buffer_bytes, sample_bytes = hardware.activation_buffer_bytes, batch * hardware.bytes_per_element
        input_bytes = layer.input_elements * sample_bytes
        self._resident_bytes = min(max(input_bytes - off_chip_bytes, 0), buffer_bytes)
        self._output_bytes = layer.output_elements * sample_bytes
        self._spilled_bytes = max(self._output_bytes - (buffer_bytes - self._resident_bytes), 0)
        # Traffic for what is off chip is spread evenly over the tiles.
        self._loaded_share = 1 - self._resident_bytes / input_bytes
        self._stored_share = self._spilled_bytes / (layer.macs // layer.k * sample_bytes)

    def plan(self) -> LayerPlan:
        hardware = self._hardware
        chunks: list[tuple[Repeats[OutputTile], int]] = []
        # With overlapped weight loads the array fills and drains once, not once for each tile.
        fill_cycles = compute_cycles = self._fill_cycles() if hardware.overlap_weight_load else 0
        for gemm in self._gemms:
            weight_bytes = gemm.m * gemm.k * hardware.bytes_per_element // gemm.packed_groups
            weights_stay = weight_bytes <= hardware.weight_buffer_bytes
            weight_tiles = _tiles(gemm.m, hardware.array_width) * _tiles(gemm.k, hardware.array_height)
            for position, (columns, count) in enumerate(split(gemm.n, hardware.accumulator_columns)):
                compute_cycles += gemm.repeats * count * weight_tiles * self._gemm_cycles(columns)
                # Weights that fit their buffer are loaded by the first chunk alone.
                if not weights_stay:
                    loading = count
                elif position == 0:
                    loading = 1
                else:
                    loading = 0
                for loads_weights, repeats in ((True, loading), (False, count - loading)):
                    if repeats:
                        chunks.append((self._chunk(gemm, columns, loads_weights), repeats * gemm.repeats))
        runs = Repeats(chunks)
        first_load_cycles = self._first_load_cycles() + fill_cycles
        return LayerPlan(
            first_load_cycles + runs.cycles,
            compute_cycles,
            first_load_cycles,
            runs,
            self._resident_bytes,
            self._output_bytes,
            self._spilled_bytes,
        )

    def _fill_cycles(self) -> int:
        """The time to fill and drain the array.

        Weights shift down the rows; then the last column crosses all rows and all columns.
        """
        return 2 * self._hardware.array_height + self._hardware.array_width - 2

    def _gemm_cycles(self, columns: int) -> int:
        """The time of one GEMM_OP.

        An edge tile pays the whole fill too: its values still cross the whole array.
        """
        if self._hardware.overlap_weight_load:
            return max(columns, self._hardware.array_height)
        return columns + self._fill_cycles()

    def _load_elements(self, gemm: Gemm, m: int, k: int, columns: int, loads_weights: bool) -> float:
        weight_elements = m * k / gemm.packed_groups if loads_weights else 0
        return weight_elements + self._loaded_share * k * columns

    def _stream_cycles(self, elements: float) -> int:
        return math.ceil(elements * self._hardware.bytes_per_element / self._hardware.bytes_per_cycle)

    def _first_load_cycles(self) -> int:
        hardware, gemm = self._hardware, self._gemms[0]
        m, k = min(gemm.m, hardware.array_width), min(gemm.k, hardware.array_height)
        columns = min(gemm.n, hardware.accumulator_columns)
        load_cycles = self._stream_cycles(self._load_elements(gemm, m, k, columns, True))
        # N double-buffered tiles take load + (N - 1) max + compute, which is min + N max.
        return hardware.memory_latency_cycles + min(load_cycles, self._gemm_cycles(columns))

    def _chunk(self, gemm: Gemm, columns: int, loads_weights: bool) -> Repeats[OutputTile]:
        hardware = self._hardware
        height, gemm_cycles = hardware.array_height, self._gemm_cycles(columns)
        inner_count, last_k = divmod(gemm.k - 1, height)
        tiles = []
        for m, count in split(gemm.m, hardware.array_width):
            inner_elements = self._load_elements(gemm, m, height, columns, loads_weights)
            inner_cycles = max(gemm_cycles, self._stream_cycles(inner_elements))
            last_elements = self._load_elements(gemm, m, last_k + 1, columns, loads_weights)
            last_elements += self._stored_share * m * columns
            # The vector unit works on one tile of outputs while the array accumulates the next.
            vector_cycles = self._layer.vector_passes * columns - inner_cycles * inner_count
            last_cycles = max(gemm_cycles, self._stream_cycles(last_elements), vector_cycles)
            cycles = inner_cycles * inner_count + last_cycles
            accumulator_bytes = m * columns * hardware.bytes_per_element
            tiles.append((OutputTile(cycles, inner_cycles, inner_count, accumulator_bytes), count))
        return Repeats(tiles)


def _tiles(size: int, tile_size: int) -> int:
    """How many tiles cover `size`. Whole numbers keep it exact at any size."""
    return (size + tile_size - 1) // tile_size
