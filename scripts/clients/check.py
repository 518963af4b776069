"""The checks of scripts/check-clients, which passes the paths of perf_analyzer and of KServe's Python."""

import contextlib
import csv
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import httpx
from pipelines import check_pipelines
from prometheus_client.parser import text_string_to_metric_families
from upgrading import check_upgrading_clients

from prema.testing import ServerProcess

LATENCY_MS = 10
REQUESTS = 100
TOLERANCE = 0.02  # perf_analyzer's window can miss the first or last few requests
ROUNDING_MS = 0.01
CONFIG = """
max_batch_size: 2
input [{ name: "IN" data_type: TYPE_FP32 dims: [4] }]
output [{ name: "OUT" data_type: TYPE_FP32 dims: [4] }]
"""


class Measurement(NamedTuple):
    """Means for one request, in milliseconds: perf_analyzer's, then those of our Prometheus counters."""

    client_ms: float
    queue_ms: float
    compute_ms: float
    our_queue_ms: float
    our_compute_ms: float

    def faults(self) -> Iterator[str]:
        for what, theirs, ours in (
            ("queue time against our counters", self.queue_ms, self.our_queue_ms),
            ("compute time against our counters", self.compute_ms, self.our_compute_ms),
            ("compute time against the model's latency", self.compute_ms, LATENCY_MS),
        ):
            if abs(theirs - ours) > TOLERANCE * ours + ROUNDING_MS:
                yield f"{what}: {theirs:.3f} ms is not {ours:.3f} ms"
        # The client's stopwatch owes nothing to the server's accounts.
        server_ms = self.queue_ms + self.compute_ms
        if not server_ms * (1 - TOLERANCE) <= self.client_ms <= server_ms + LATENCY_MS:
            yield f"the client waited {self.client_ms:.3f} ms, but the server accounts for {server_ms:.3f} ms"


class PerfAnalyzer:
    def __init__(self, program: str, server: ServerProcess, folder: Path) -> None:
        self._program = program
        self._server = server
        self._report = folder / "report.csv"
        self.faults: list[str] = []

    def measure(self, label: str, protocol: str, concurrency: int, *options: str) -> Measurement:
        command = [
            *self._command("probe", protocol, concurrency, REQUESTS),
            *options,
            "-f",
            str(self._report),
        ]
        before = self._counters("probe")
        done = subprocess.run([*command, "--verbose-csv"], capture_output=True, text=True, timeout=120)
        if done.returncode:
            sys.exit(f"{label}: perf_analyzer failed\n{done.stdout}{done.stderr}")
        ours = {name: value - before.get(name, 0) for name, value in self._counters("probe").items()}
        (row,) = csv.DictReader(self._report.read_text().splitlines())
        theirs_us = [float(row[name]) for name in ("Avg latency", "Server Queue", "Server Compute Infer")]
        ours_us = [
            ours[f"{part}_duration_us"] / ours["request_success"] for part in ("queue", "compute_infer")
        ]
        measurement = Measurement(*(value / 1000 for value in theirs_us + ours_us))
        print(f"{label:<40}", *(f"{value:12.2f}" for value in measurement), flush=True)
        self.faults += [f"{label}: {fault}" for fault in measurement.faults()]
        return measurement

    @contextlib.contextmanager
    def background_load(self, concurrency: int, *options: str) -> Iterator[None]:
        command = [*self._command("busy", "grpc", concurrency, 10_000), *options]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as load:
            try:
                while self._counters("busy").get("request_success", 0) < concurrency:
                    if load.poll() is not None:
                        sys.exit("The background perf_analyzer ended early.")
                    time.sleep(0.05)
                yield
            finally:
                load.kill()

    def _command(self, model: str, protocol: str, concurrency: int, requests: int) -> list[str]:
        address = self._server.grpc_address if protocol == "grpc" else self._server.address
        options = f"-m {model} -i {protocol} -u {address} --concurrency-range {concurrency}"
        return [self._program, *options.split(), "--request-count", str(requests)]

    def _counters(self, model: str) -> dict[str, float]:
        text = httpx.get(f"{self._server.url}/metrics", trust_env=False).raise_for_status().text
        return {
            family.name.removeprefix("nv_inference_"): sample.value
            for family in text_string_to_metric_families(text)
            for sample in family.samples
            if sample.labels.get("model") == model
        }


def priority(level: int) -> tuple[str, str]:
    return "--request-parameter", f"priority:{level}:int"


def check_perf_analyzer(perf: PerfAnalyzer) -> list[str]:
    print(f"{'perf_analyzer, mean ms':<40}", *(f"{name[:-3]:>12}" for name in Measurement._fields))
    perf.measure("HTTP, 4 at once", "http", 4)
    perf.measure("gRPC, 4 at once", "grpc", 4)
    perf.measure("gRPC stream, 4 at once", "grpc", 4, "--streaming", "--async")
    with perf.background_load(4, *priority(2)):
        equal = perf.measure("gRPC, priority 2 among 4 of priority 2", "grpc", 1, *priority(2))
        urgent = perf.measure("gRPC, priority 1 among 4 of priority 2", "grpc", 1, *priority(1))
    if urgent.queue_ms > equal.queue_ms / 2:
        return [*perf.faults, "priority 1 did not halve the queue time"]
    return perf.faults


def main(perf_analyzer: str, kserve_python: str) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        repository = Path(scratch, "models")
        for name in ("probe", "busy"):
            (repository / name / "1").mkdir(parents=True)
            (repository / name / "config.pbtxt").write_text(CONFIG)
        options = ("--model-repository", repository, "--default-latency-ms", LATENCY_MS)
        with ServerProcess(*options, "--policy", "hpf", "--mechanism", "drain") as server:
            faults = list(check_upgrading_clients(server.url, "probe"))
            faults += check_perf_analyzer(PerfAnalyzer(perf_analyzer, server, Path(scratch)))
            kserve = [kserve_python, str(Path(__file__).with_name("kserve_clients.py"))]
            if subprocess.run([*kserve, server.url, server.grpc_address, "probe"], timeout=120).returncode:
                faults.append("KServe's clients failed")
        faults += check_pipelines(perf_analyzer, Path(scratch))
    if "Traceback" in server.log:
        faults.append(f"the server logged an exception:\n{server.log}")
    if faults:
        sys.exit("\n".join(f"FAILED {fault}" for fault in faults))
    print("All clients agree with the server.")


if __name__ == "__main__":
    main(*sys.argv[1:])
