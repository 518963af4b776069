"""Go past each limit of a real server whose address space is capped (Linux). Exits with 1 if one does not hold."""

import argparse
import asyncio
import contextlib
import gzip
import json
import resource
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Iterator
from pathlib import Path

import grpc
import psutil
from tritonclient.grpc import service_pb2

from loadgen.remote.descriptors import raise_open_file_limit
from prema.testing import ServerProcess
from prema_server.limits import MAX_BODY_BYTES, MAX_JSON_CONTAINERS, MAX_JSON_VALUES, MAX_MESSAGE_BYTES
from prema_server.virtual.limits import MAX_RUNS

PENDING, WAITING_TOO_MANY = 5_000, 100
TIMEOUT_S = 10
GZIP = "Content-Encoding: gzip\r\n"

Client = Callable[[], Awaitable[str]]


def head(size_bytes: int, path: str = "/v2/models/m/infer", more: str = "") -> bytes:
    return f"POST {path} HTTP/1.1\r\nHost: x\r\n{more}Content-Length: {size_bytes}\r\n\r\n".encode()


def shape_only(size: int, **parameters: object) -> bytes:
    tensor = {"name": "IN", "datatype": "INT32", "shape": [size], "parameters": {"shape_only": True}}
    return json.dumps({"inputs": [tensor], "parameters": parameters}).encode()


def with_data(piece: bytes, count: int) -> bytes:
    return b'{"inputs":[{"name":"IN","datatype":"INT32","shape":[1],"data":[' + piece * count + b"0]}]}"


class Trials:
    def __init__(self, server: ServerProcess) -> None:
        self._server = server
        self._open: list[asyncio.StreamWriter] = []

    def raw(self, *parts: bytes) -> Client:
        """Reads only the reply's status, and stays connected until the trial ends."""

        async def client() -> str:
            host, _, port = self._server.address.rpartition(":")
            reader, writer = await asyncio.open_connection(host, int(port))
            self._open.append(writer)
            status = asyncio.ensure_future(reader.readexactly(12))
            with contextlib.suppress(ConnectionError):
                for piece in (part[at : at + 2**18] for part in parts for at in range(0, len(part), 2**18)):
                    if not status.done():
                        writer.write(piece)
                        await writer.drain()
            try:
                return (await status)[9:].decode()
            except (ConnectionError, EOFError):
                return "closed"

        return client

    def post(self, body: bytes, path: str = "/v2/models/m/infer", more: str = "") -> Client:
        return self.raw(head(len(body), path, more), body)

    def rpc(self, channel: grpc.aio.Channel, **fields: object) -> Client:
        message = service_pb2.ModelInferRequest(model_name="m", **fields).SerializeToString()

        async def client() -> str:
            call = channel.unary_unary("/inference.GRPCInferenceService/ModelInfer")(message)
            return (await call.code()).name

        return client

    def each(self, channel: grpc.aio.Channel) -> Iterator[tuple[str, Client, int, set[str]]]:
        """What is tried, by how many clients at once, and the answers that they may get."""
        full, post = bytes(MAX_BODY_BYTES), self.post
        yield "A body of 64 MiB + 1", self.raw(head(MAX_BODY_BYTES + 1)), 1, {"400"}
        yield "256 MiB, gzipped", post(gzip.compress(full * 4, 1), more=GZIP), 16, {"400"}
        stalled = self.raw(head(len(full)), full[1:])
        yield "64 MiB bodies that stop a byte short", stalled, 64, {"408", "503", "closed"}
        yield "Headers that stop", self.raw(b"POST /v2 HTTP/1.1\r\nHost"), 1000, {"408"}
        yield (
            "64 MiB of headers",
            self.raw(b"GET /v2 HTTP/1.1\r\nA: ", b"a" * len(full)),
            1,
            {"431", "closed"},
        )
        yield "64 MiB of empty arrays", post(with_data(b"[],", len(full) // 3 - 99)), 1, {"400"}
        yield "The most objects allowed", post(with_data(b'{"a":1.5},', MAX_JSON_CONTAINERS - 9)), 1, {"400"}
        yield "The most values allowed", post(with_data(b'"abcde",', MAX_JSON_VALUES - 99)), 1, {"400"}
        yield "JSON nested a million deep", post(b"[" * 10**6 + b"]" * 10**6), 1, {"400"}
        yield "A shape_only input of 2^40", post(shape_only(2**40)), 1, {"400"}
        yield "An output of 4 GiB", post(shape_only(2**30, binary_data_output=True)), 1, {"400"}
        yield "64 MiB replies, unread", post(shape_only(2**24, binary_data_output=True)), 8, {"200"}
        too_long = post(shape_only(1, output_length=10**9), "/v2/models/decoder/infer")
        yield "A sequence of 10^9", too_long, 1, {"400"}
        yield "A model of 100,001 layers", post(b"", "/v2/repository/models/deep/load"), 1, {"400"}
        yield "Runs", post(b"", "/v2/npu/runs"), MAX_RUNS + 1, {"200", "429"}
        too_large = self.rpc(channel, raw_input_contents=[bytes(MAX_MESSAGE_BYTES)])
        yield "gRPC: 256 MiB + 1", too_large, 1, {"RESOURCE_EXHAUSTED"}
        yield "gRPC: 63 MiB", self.rpc(channel, raw_input_contents=[full[2**20 :]]), 32, {"INVALID_ARGUMENT"}
        typed = {
            "name": "IN",
            "datatype": "INT32",
            "contents": {"int_contents": [0] * 2**24},
        }
        yield "gRPC: 2^24 typed values", self.rpc(channel, inputs=[typed]), 1, {"INVALID_ARGUMENT"}
        endless = post(shape_only(1), "/v2/models/endless/infer")
        yield "Pending requests", endless, PENDING + WAITING_TOO_MANY, {"503"}

    async def run(self) -> bool:
        held = True
        async with grpc.aio.insecure_channel(
            self._server.grpc_address, [("grpc.enable_http_proxy", 0)]
        ) as channel:
            for name, client, count, allowed in self.each(channel):
                started_s = time.monotonic()
                tasks = [asyncio.ensure_future(client()) for _ in range(count)]
                answers = Counter[str]()
                for task in asyncio.as_completed(tasks, timeout=120):
                    answers[await task] += 1
                    if answers.total() == count - PENDING:
                        break
                ended_s = time.monotonic()
                live = await self.raw(b"GET /v2/health/live HTTP/1.1\r\n\r\n")()
                probe_ms = (time.monotonic() - ended_s) * 1e3
                print(
                    f"{name}, x{count}: {dict(answers)} in {ended_s - started_s:.2f} s; probe {probe_ms:.0f} ms"
                )
                held &= live == "200" and answers.keys() <= allowed
                while self._open:
                    self._open.pop().transport.abort()
                await asyncio.gather(*tasks)
        return held


def write_models(root: Path) -> None:
    tensor = "data_type: TYPE_INT32 dims: [-1]"
    timings = {"m": "latency_ms = 1", "endless": "latency_ms = 1e6", "decoder": 'like = "translate-de"'}
    for name, timing in (timings | {"deep": 'topology = "layers.csv"'}).items():
        (root / name).mkdir()
        (root / name / "npu.toml").write_text(timing)
        (root / name / "config.pbtxt").write_text(
            f'input {{ name: "IN" {tensor} }} output {{ name: "OUT" {tensor} }}'
        )
    (root / "deep" / "layers.csv").write_text("Layer,M,N,K\n" + "a,1,1,1\n" * 100_001)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cap-mib", type=int, default=2048, help="Address space beyond an idle server's.")
    cap_mib = parser.parse_args().cap_mib
    raise_open_file_limit()
    options = [f"--max-pending-requests={PENDING}", f"--transfer-timeout-secs={TIMEOUT_S}"]
    options += [
        "--model-control-mode=explicit",
        "--load-model=m",
        "--load-model=endless",
        "--load-model=decoder",
    ]
    with tempfile.TemporaryDirectory() as folder:
        write_models(Path(folder))
        with ServerProcess("--model-repository", folder, *options) as server:
            process = psutil.Process(server.process.pid)
            cap_bytes = process.memory_info().vms + cap_mib * 2**20
            process.rlimit(resource.RLIMIT_AS, (cap_bytes, cap_bytes))
            held = asyncio.run(Trials(server).run())
    peak_mib = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss // 1024
    print(f"Address space capped at {cap_bytes >> 20} MiB; at most {peak_mib} MiB resident")
    passed = held and not server.process.returncode and "Traceback" not in server.log
    print("Passed." if passed else f"FAILED. The server's log:\n{server.log}")
    return not passed


if __name__ == "__main__":
    sys.exit(main())
