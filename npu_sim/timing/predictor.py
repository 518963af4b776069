"""Algorithm 1 of the paper: the time that the scheduler expects a layer to take."""

import math

from npu_sim.hardware import Hardware
from npu_sim.models.layers import Layer
from npu_sim.timing.lowering import lower, split

PREDICTORS = {
    "analytical": "Algorithm 1 at the predicted output length",
    "profiled": "each layer's executed time, at the predicted output length",
    "oracle": "the true time",
}


def predict_layer_cycles(layer: Layer, batch: int, hardware: Hardware) -> int:
    """Estimate a layer's time: each tile takes the longer of its compute and memory phases.

    The paper prints floors for the tile counts, which would make small layers free, and SH + 2 SW for the
    fill, which is right only on a square array. We use ceilings and 2 SH + SW.
    """
    height, width = hardware.array_height, hardware.array_width
    cycles = 0
    for gemm in lower(layer, batch, hardware):
        weight_tiles = math.ceil(gemm.m / width) * math.ceil(gemm.k / height) * gemm.repeats
        for columns, count in split(gemm.n, hardware.accumulator_columns):
            compute = max(columns, height) if hardware.overlap_weight_load else columns + 2 * height + width
            memory = height * (width + columns) * hardware.bytes_per_element / hardware.bytes_per_cycle
            cycles += weight_tiles * count * max(compute, math.ceil(memory))
    return cycles
