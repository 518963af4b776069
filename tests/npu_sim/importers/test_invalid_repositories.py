"""The repositories that the real server refused, each for the reason that it gave."""

import json

import pytest

from npu_sim import Engine, InputError, Request, SimConfig, load_models

# Words of Triton's own reason, or of ours where it names the step and the tensor and Triton's does not.
REASONS = {
    "bad_reshape": "model input 'IN' has different size for dims and reshape",
    "batch_mismatch": "contains model step which only allows maximum batch size to be 4",
    "cpu_with_gpus": "has kind KIND_CPU but specifies one or more GPUs",
    "cycle": "circular dependency between ensembles: bad -> other -> bad",
    "instance_group": "instance group should not be specified for ensemble 'bad'",
    "missing_step": "contains models that are not available or ambiguous: absent",
    "missing_version": "depends on 'step' whose required version 2 is not loaded",
    "nchw_two_dims": "model input NHWC/NCHW require 3 dims",
    "no_backend": "Could not determine backend for model 'bad'",
    "no_steps": "must specify 'step' for ensemble 'bad'",
    "ordered_delay_timeout": "can not have DELAY as timeout action when 'preserve_ordering' is true",
    "shape_mismatch": "ensemble tensor IN: inconsistent shape",
    "shape_tensor": "shape tensors are only supported for TensorRT platform",
    "tensor_cycle": "step 'back' waits for the tensor 'OUT' of step 'step'",
    "two_decoupled": "receives inputs originated from different decoupled models",
    "two_writers": "ensemble tensor 'OUT' can appear in an output map only once",
    "type_mismatch": "ensemble tensor IN: inconsistent data type",
    "unknown_step_tensor": "is mapped from non-existing output NOPE in model step",
    "unmapped_input": "input B in model step is not mapped to any ensemble tensors",
    "unused_input": "ensemble input 'SPARE' for ensemble 'bad' is not used",
    "unused_tensor": "ensemble tensor 'spare' is unused in ensemble 'bad'",
    "unwritten_output": "ensemble output 'MORE' for ensemble 'bad' is not used",
    "wrong_pair": "unexpected 'platform' and 'backend' pair",
}
CANNOT_RUN = {"cycle", "missing_step", "no_steps", "tensor_cycle"}


@pytest.fixture
def invalid(shared_data):
    return shared_data / "triton" / "pipelines" / "invalid"


def test_every_recorded_case_is_covered(invalid):
    """The recording's machine had no GPU. Here there is always an NPU."""
    assert set(json.loads((invalid / "expected.json").read_text())) == {*REASONS, "gpu_absent"}


@pytest.mark.parametrize("case", REASONS)
def test_it_is_refused_under_triton(invalid, case):
    with pytest.raises(InputError) as raised:
        model = load_models(invalid / case, default_latency_ms=1)["bad"]
        Engine(SimConfig("triton")).accept(Request(model, 0))
    assert REASONS[case] in str(raised.value)


@pytest.mark.parametrize("case", sorted(REASONS.keys() - CANNOT_RUN))
def test_the_other_policies_load_it_with_a_warning(invalid, case):
    model = load_models(invalid / case, default_latency_ms=1)["bad"]
    assert any("Triton" in note and REASONS[case] in note for note in model.notes)
