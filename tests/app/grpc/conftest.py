import time

import httpx
import pytest
import tritonclient.grpc as triton

from prema.testing import ServerProcess
from prema_server.dataplane.tensors import DATATYPES

QUEUE_OF_ONE = (
    """dynamic_batching { default_queue_policy { max_queue_size: 1 allow_timeout_override: true } }"""
)


def write_model(repository, name, datatype="FP32", latency_ms=0.01, more=""):
    tensor = f"data_type: TYPE_{'STRING' if datatype == 'BYTES' else datatype} dims: [-1]"
    (repository / name / "1").mkdir(parents=True)
    (repository / name / "npu.toml").write_text(f"latency_ms = {latency_ms}\n")
    (repository / name / "labels.txt").write_text("a\nb\nc\nd\n")
    (repository / name / "config.pbtxt").write_text(
        f'max_batch_size: 8 input {{ name: "IN" {tensor} }}\n'
        f'output {{ name: "OUT" {tensor} label_filename: "labels.txt" }}\n{more}'
    )


@pytest.fixture(scope="session")
def grpc_server(tmp_path_factory):
    """A model for each datatype; `endless`, which outlasts any test; and some for one test each."""
    repository = tmp_path_factory.mktemp("grpc-models")
    for datatype in DATATYPES:
        write_model(repository, datatype.lower(), datatype)
    write_model(repository, "endless", latency_ms=600_000)
    write_model(repository, "counted", latency_ms=2)
    write_model(repository, "reloaded")
    write_model(repository, "limited", more=QUEUE_OF_ONE)
    write_model(repository, "pair", more='input { name: "B" data_type: TYPE_FP32 dims: [-1] }')
    options = "--policy hpf --mechanism checkpoint --model-control-mode explicit --load-model *"
    with ServerProcess("--model-repository", repository, *options.split()) as server:
        yield server
    assert "Traceback" not in server.log


@pytest.fixture(scope="session")
def client(grpc_server):
    with triton.InferenceServerClient(grpc_server.grpc_address) as connected:
        yield connected


@pytest.fixture(scope="session")
def until_unfinished(grpc_server):
    """Waits until the scheduler holds exactly so many requests."""

    def wait(count):
        deadline = time.monotonic() + 20
        while len(tasks := http.get("/v2/npu/tasks").json()["tasks"]) != count:
            assert time.monotonic() < deadline, tasks
            time.sleep(0.005)

    with httpx.Client(base_url=grpc_server.url, trust_env=False) as http:
        yield wait
