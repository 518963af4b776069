"""The figures that `prema models` gives for layers that a user wrote."""

import json

import pytest


@pytest.fixture
def described(prema, tmp_path):
    def described(layer, *arguments):
        (tmp_path / "npu.toml").write_text("[[layers]]\n" + "".join(f"{k} = {v}\n" for k, v in layer.items()))
        return json.loads(prema("models", "npu.toml", "--json", *arguments).stdout)

    return described


# One tile of weights, five times over. At a batch of 4, a step is 4 columns and 382 cycles of fill, after a
# latency of 100 cycles and 67 to load 2 x 128 x (128 + 4) bytes at 511.4 a cycle.
STEPS = {"m": 128, "k": 128, "steps": 5}
COMPUTE_CYCLES, CYCLES = 5 * 386, 5 * (386 + 100 + 67)


def test_a_layers_figures_cover_all_its_steps_and_the_whole_batch(described):
    [layer] = described(STEPS, "--batch", 4)["layers"]
    macs = 128 * 128 * 4 * 5
    assert (layer["macs"], layer["compute_cycles"], layer["cycles"]) == (macs, COMPUTE_CYCLES, CYCLES)
    assert layer["predicted_cycles"] == 5 * (4 + 3 * 128)
    assert layer["utilisation"] == pytest.approx(macs / (CYCLES * 128 * 128))


def test_the_profiled_predictor_prices_the_whole_batch(described):
    model = described(STEPS, "--batch", 4, "--predictor", "profiled")
    assert model["predicted_ms"] == model["isolated_ms"] == pytest.approx(CYCLES / 700_000)


@pytest.mark.parametrize(("filter_height", "filter_width", "outputs"), [(1, 7, 6 * 8), (7, 1, 3 * 11)])
def test_a_filter_that_is_not_square_shrinks_each_side_by_its_own_size(
    described, filter_height, filter_width, outputs
):
    """Padded, the input is 12 x 22. At a stride of 2, 1 fits 6 and 11 times, and 7 fits 3 and 8 times."""
    sizes = {"input_height": 10, "input_width": 20, "channels": 3, "filters": 5, "stride": 2, "padding": 1}
    [layer] = described(sizes | {"filter_height": filter_height, "filter_width": filter_width})["layers"]
    assert (layer["m"], layer["k"], layer["n"]) == (5, 7 * 3, outputs)
