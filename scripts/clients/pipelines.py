"""perf_analyzer against an ensemble and a sequence model."""

import re
import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path

from prema.testing import ServerProcess

EXAMPLE = Path(__file__).parents[2] / "examples" / "pipeline"
STEP_US = {"decode": 6000, "detect": 9000, "classify": 3000}
SEQUENCE_US = 5000
SEQUENCE_CONFIG = """
backend: "python" max_batch_size: 2 sequence_batching {}
input [{ name: "IN" data_type: TYPE_FP32 dims: [4] }]
output [{ name: "OUT" data_type: TYPE_FP32 dims: [4] }]
"""
_COMPUTE = r"compute infer (\d+) usec"


def check_pipelines(perf_analyzer: str, scratch: Path) -> Iterator[str]:
    """Yields what is wrong."""
    repository = shutil.copytree(EXAMPLE, scratch / "pipeline")
    (repository / "stateful").mkdir()
    (repository / "stateful" / "config.pbtxt").write_text(SEQUENCE_CONFIG)
    (repository / "stateful" / "npu.toml").write_text(f"latency_ms = {SEQUENCE_US / 1000}")
    with ServerProcess("--model-repository", repository, "--policy", "triton") as server:
        for protocol, address in (("http", server.address), ("grpc", server.grpc_address)):
            command = [perf_analyzer, "-i", protocol, "-u", address, "--request-count", "60"]
            report = _run(*command, "-m", "recognise", "--shape", "JPEG:1000")
            for step, expected_us in STEP_US.items():
                yield from _compare(
                    f"{protocol}, step {step}", rf"{step}, version.*?{_COMPUTE}", report, expected_us
                )
            streaming = ["--streaming", "--async"] if protocol == "grpc" else ["--sync"]
            report = _run(
                *command, "-m", "stateful", "--concurrency-range", "2", "--sequence-length", "5", *streaming
            )
            yield from _compare(
                f"{protocol}, sequences of 5", rf"Sequence count.*?{_COMPUTE}", report, SEQUENCE_US
            )


def _run(*command: str) -> str:
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    return f"perf_analyzer failed:\n{done.stdout}{done.stderr}" if done.returncode else done.stdout


def _compare(label: str, pattern: str, report: str, expected_us: int) -> Iterator[str]:
    found = re.search(pattern, report, re.DOTALL)
    if found is None:
        yield f"{label}: no figure in the report\n{report}"
        return
    print(f"{label:<40} compute {int(found[1]) / 1000:.2f} ms", flush=True)
    if abs(int(found[1]) - expected_us) > 0.02 * expected_us:
        yield f"{label}: {found[1]} us is not {expected_us} us"
