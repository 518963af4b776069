import pytest

from npu_sim import load_models
from tests.app.serving import write_model


def write_ensemble(root, name, *steps):
    """Each step is (model, the tensor that it reads, the one that it writes)."""
    (root / name / "1").mkdir(parents=True)
    written = {output for _, _, output in steps} - {source for _, source, _ in steps}
    form = "data_type: TYPE_FP32 dims: [4]"
    (root / name / "config.pbtxt").write_text(
        f'platform: "ensemble" max_batch_size: 8 input {{ name: "IN" {form} }}\n'
        + "".join(f'output {{ name: "{output}" {form} }}\n' for output in sorted(written))
        + "ensemble_scheduling {\n"
        + "".join(
            f'step {{ model_name: "{model}" model_version: -1 input_map {{ key: "IN" value: "{source}" }} '
            f'output_map {{ key: "OUT" value: "{output}" }} }}\n'
            for model, source, output in steps
        )
        + "}"
    )


@pytest.fixture(scope="session")
def repository(tmp_path_factory):
    """`pipe` is `resize` (2 ms, on two host instances), then `detect` (6 ms) beside `embed` (3 ms)."""
    root = tmp_path_factory.mktemp("pipelines")
    write_model(root, "resize", "instance_group { count: 2 kind: KIND_CPU }", latency_ms='2\ndevice = "host"')
    write_model(root, "detect", "dynamic_batching {}", latency_ms="{ 1 = 6.0, 8 = 13.0 }")
    write_model(root, "embed", latency_ms=3)
    write_model(root, "twin", "instance_group { count: 2 kind: KIND_GPU }", latency_ms=20)
    ordered = "instance_group { count: 2 kind: KIND_CPU } dynamic_batching { preserve_ordering: true }"
    write_model(root, "ordered", ordered, latency_ms='{ 1 = 1.0, 8 = 15.0 }\ndevice = "host"')
    write_model(
        root, "chat", "sequence_batching { max_sequence_idle_microseconds: 60000000 }", max_batch_size=2
    )
    write_model(root, "talk", "model_transaction_policy { decoupled: true }", latency_ms="8\nresponses = 4")
    write_ensemble(root, "pipe", ("resize", "IN", "SMALL"), ("detect", "SMALL", "A"), ("embed", "SMALL", "B"))
    write_ensemble(root, "speech", ("talk", "IN", "WORD"), ("resize", "WORD", "OUT"))
    return root


@pytest.fixture(scope="session")
def models(repository):
    return load_models(repository)
