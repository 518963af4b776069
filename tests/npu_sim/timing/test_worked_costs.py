"""What each part of the NPU costs, on one small enough to work out on paper."""

from dataclasses import replace

import pytest

from npu_sim import Hardware
from npu_sim.models.layers import Stage, dense, product
from npu_sim.timing.executor import Executor

# Memory moves one element a cycle, so a layer takes a cycle for each that it moves, then its last product.
SLOW_MEMORY = Hardware(
    array_height=16,
    array_width=16,
    accumulator_columns=8,
    frequency_mhz=1000,
    bandwidth_gb_s=1,
    memory_latency_cycles=0,
    bytes_per_element=1,
)
# Here a layer's first load takes one cycle, and all later ones are hidden.
FAST_MEMORY = replace(SLOW_MEMORY, bandwidth_gb_s=1000)
FILL = 2 * 16 + 16 - 2
ONE_PRODUCT = 8 + FILL
THREE_CHUNKS = dense("layer", 16, 16, 24)
WEIGHTS, INPUTS, OUTPUTS = 16 * 16, 16 * 24, 16 * 24


def cycles(hardware, layer, batch=1):
    return Executor(hardware).plan([Stage((layer,))], batch).cycles


@pytest.mark.parametrize(("buffer_bytes", "loads"), [(WEIGHTS, 1), (WEIGHTS - 1, 3)])
def test_weights_that_do_not_fit_are_loaded_again_for_each_chunk(buffer_bytes, loads):
    hardware = replace(SLOW_MEMORY, weight_buffer_mb=buffer_bytes / 2**20)
    assert cycles(hardware, THREE_CHUNKS) == loads * WEIGHTS + INPUTS + ONE_PRODUCT


@pytest.mark.parametrize("stored", [0, 96, 192])
def test_outputs_that_do_not_fit_take_time_to_store(stored):
    hardware = replace(SLOW_MEMORY, activation_buffer_mb=(OUTPUTS - stored) / 2**20)
    assert cycles(hardware, THREE_CHUNKS) == WEIGHTS + INPUTS + stored + ONE_PRODUCT


@pytest.mark.parametrize(("passes", "tile_cycles"), [(1, 108), (13, 108), (14, 112), (20, 160)])
def test_a_tile_takes_the_longer_of_the_arrays_time_and_the_vector_units(passes, tile_cycles):
    """Each of three tiles of outputs is two products of 54 cycles, or 8 cycles for each pass."""
    assert cycles(FAST_MEMORY, dense("layer", 32, 48, 8, vector_passes=passes)) == 1 + 3 * tile_cycles


@pytest.mark.parametrize("batch", [1, 4])
def test_a_batch_shares_weights_but_not_the_operands_of_attention(batch):
    assert cycles(FAST_MEMORY, dense("layer", 16, 16, 2), batch) == 1 + 2 * batch + FILL
    assert cycles(FAST_MEMORY, product("scores", 16, 16, 2), batch) == 1 + batch * (2 + FILL)


@pytest.mark.parametrize("batch", [1, 3])
def test_a_checkpoint_between_steps_saves_each_samples_recurrent_state(batch):
    stages = [Stage((dense("step", 16, 16),), steps=4, held_elements=100)]
    plan = Executor(replace(FAST_MEMORY, bytes_per_element=2)).plan(stages, batch)
    two_steps = 2 * (1 + batch + FILL)
    assert plan.next_stop(two_steps) == (two_steps, (100 + 16) * batch * 2)


def test_a_checkpoint_saves_no_more_state_than_the_buffer_holds():
    stages = [Stage((dense("step", 16, 16),), steps=4, held_elements=5000)]
    plan = Executor(replace(FAST_MEMORY, activation_buffer_mb=1024 / 2**20)).plan(stages, 1)
    one_step = 1 + 1 + FILL
    assert plan.next_stop(one_step) == (one_step, 1024)
