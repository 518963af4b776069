"""Small model repositories, and servers over them."""

import contextlib
import time

import httpx
from prometheus_client.parser import text_string_to_metric_families

from prema.testing import ServerProcess

INPUTS = [{"name": "IN", "datatype": "FP32", "shape": [1, 4], "data": [1, 2, 3, 4]}]


def write_model(
    root, name, more="", datatype="FP32", dims=(4,), max_batch_size=8, latency_ms=4, versions=(1,)
):
    folder = root / name
    for version in versions:
        (folder / str(version)).mkdir(parents=True, exist_ok=True)
    form = f"data_type: TYPE_{datatype.replace('BYTES', 'STRING')} dims: {list(dims)}"
    (folder / "labels.txt").write_text("a\nb\nc\nd\n")
    (folder / "npu.toml").write_text(f"latency_ms = {latency_ms}\n")
    (folder / "config.pbtxt").write_text(
        f'backend: "python" max_batch_size: {max_batch_size}\ninput {{ name: "IN" {form} }}\n'
        f'output {{ name: "OUT" {form} label_filename: "labels.txt" }}\n{more}\n'
    )
    return folder


class Client(httpx.Client):
    def __init__(self, server):
        super().__init__(base_url=server.url, trust_env=False, timeout=30)
        self.server = server

    def infer(self, model="m", **parameters):
        return self.post(f"/v2/models/{model}/infer", json={"inputs": INPUTS, "parameters": parameters})

    def metric(self, name, **labels):
        """The sum of the samples that have these labels."""
        families = text_string_to_metric_families(self.get(self.server.metrics_url).text)
        # The parser gives every counter's samples the suffix, whether or not they came with it.
        samples = [s for family in families for s in family.samples if s.name in (name, f"{name}_total")]
        values = [sample.value for sample in samples if labels.items() <= sample.labels.items()]
        assert values, (name, labels)
        return sum(values)

    def await_tasks(self, count):
        eventually(lambda: len(self.get("/v2/npu/tasks").json()["tasks"]) == count)


@contextlib.contextmanager
def serving(repository, *arguments):
    with ServerProcess("--model-repository", repository, *arguments) as server, Client(server) as client:
        yield client
    assert "Traceback" not in server.log, server.log


def eventually(check, timeout_s=20):
    deadline = time.monotonic() + timeout_s
    while not (found := check()):
        assert time.monotonic() < deadline
        time.sleep(0.005)
    return found
