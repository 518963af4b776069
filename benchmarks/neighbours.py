"""Time a small request beside heavy neighbours, on a real server whose address space is capped (Linux).

Each load is compared with the quiet server of the same run. Exits with 1 if replies are late or memory grows.
"""

import argparse
import contextlib
import functools
import http.client
import json
import multiprocessing
import resource
import socket
import statistics
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import grpc
import psutil
from tritonclient.grpc import service_pb2

from prema.testing import ServerProcess

LATENCY_MS = 10
TIMEOUT_S = 3
VALUES = 4_000_000  # 16 MB, both as JSON and as FP32
UNREAD_VALUES = 15_000_000  # 60 MB
MAX_MEDIAN_RATIO, MAX_P95_RATIO = 1.5, 2.5
MAX_RESIDENT_MIB = 1024
SETTLE_S, READING_S = 4, 2  # the neighbour's burst of requests is over before the reader is timed
MAX_READER_WAIT_S = 1  # one that waits for unread replies to time out takes over 20 s
SERVICE = "/inference.GRPCInferenceService/"


class Addresses(NamedTuple):
    http: str
    grpc: str


# Sets up a client, and gives the function that sends once and says how that ended.
Neighbour = Callable[[Addresses], Callable[[], str]]


def poster(address: str, model: str, count: int, *, with_data: bool) -> Callable[[], str]:
    tensor = {"name": "IN", "datatype": "FP32", "shape": [count]}
    tensor |= {"data": [0.5] * count} if with_data else {"parameters": {"shape_only": True}}
    body = json.dumps({"inputs": [tensor]}, separators=(",", ":")).encode()
    connection = http.client.HTTPConnection(address, timeout=60)

    def post() -> str:
        connection.request("POST", f"/v2/models/{model}/infer", body)
        reply = connection.getresponse()
        reply.read()
        return str(reply.status)

    return post


def open_channel(address: str) -> grpc.Channel:
    # Without probing, a client's window stays small, so what it does not read stays with the server.
    options = (
        ("grpc.enable_http_proxy", 0),
        ("grpc.use_local_subchannel_pool", 1),
        ("grpc.http2.bdp_probe", 0),
    )
    return grpc.insecure_channel(address, [*options, ("grpc.max_receive_message_length", -1)])


def json_bodies(addresses: Addresses) -> Callable[[], str]:
    return poster(addresses.http, "sink", VALUES, with_data=True)


def json_outputs(addresses: Addresses) -> Callable[[], str]:
    return poster(addresses.http, "echo", VALUES // 2, with_data=False)


def caller(address: str, model: str, tensor: dict[str, object], raw: list[bytes]) -> Callable[[], str]:
    message = service_pb2.ModelInferRequest(model_name=model, inputs=[tensor], raw_input_contents=raw)
    wire, method = message.SerializeToString(), open_channel(address).unary_unary(SERVICE + "ModelInfer")
    return lambda: method.future(wire).code().name


def typed_contents(addresses: Addresses) -> Callable[[], str]:
    tensor = {
        "name": "IN",
        "datatype": "FP32",
        "shape": [VALUES],
        "contents": {"fp32_contents": [0.5] * VALUES},
    }
    return caller(addresses.grpc, "sink", tensor, [])


def many_strings(addresses: Addresses) -> Callable[[], str]:
    tensor = {"name": "IN", "datatype": "BYTES", "shape": [VALUES]}
    return caller(addresses.grpc, "text", tensor, [bytes(4 * VALUES)])


def echo_request(count: int) -> bytes:
    shape_only = {"shape_only": {"bool_param": True}}
    tensor = {"name": "IN", "datatype": "FP32", "shape": [count], "parameters": shape_only}
    return bytes(service_pb2.ModelInferRequest(model_name="echo", inputs=[tensor]).SerializeToString())


def unread_replies(addresses: Addresses) -> Callable[[], str]:
    wire = echo_request(UNREAD_VALUES)

    def leave_eight_unread() -> str:
        closed = threading.Event()
        with open_channel(addresses.grpc) as channel:
            grpc.channel_ready_future(channel).result(30)
            names = ["ModelInfer", "ModelStreamInfer"] * 4
            calls = [channel.unary_stream(SERVICE + name)(wire) for name in names]
            for call in calls:
                call.add_callback(closed.set)
            return "dropped" if closed.wait(10 * TIMEOUT_S) else "kept"

    return leave_eight_unread


LOADS: dict[str, list[Neighbour]] = {
    "Quiet": [],
    "16 MB JSON bodies, 4 at once": [json_bodies] * 4,
    "Eight unread 60 MB gRPC replies": [unread_replies],
    "Both of those": [*[json_bodies] * 4, unread_replies],
    "JSON outputs of 2 million values": [json_outputs],
    "16 MB of typed gRPC contents": [typed_contents],
    "BYTES tensors of 4 million strings": [many_strings],
}


def keep_sending(load: str, addresses: Addresses, duration_s: float, ready: threading.Event) -> Counter[str]:
    """Runs in a process of its own, so that it cannot hold up the stopwatch."""
    senders = [neighbour(addresses) for neighbour in LOADS[load]]
    ready.set()
    end_s = time.perf_counter() + duration_s

    def repeat(send: Callable[[], str]) -> Counter[str]:
        answers = Counter[str]()
        while time.perf_counter() < end_s:
            answers[send()] += 1
        return answers

    with ThreadPoolExecutor(max(1, len(senders))) as threads:
        return sum(threads.map(repeat, senders), Counter[str]())


def resident_mib(server: psutil.Process) -> int:
    """With its workers."""
    size_bytes = 0
    for process in (server, *server.children()):
        with contextlib.suppress(psutil.NoSuchProcess):
            size_bytes += process.memory_info().rss
    return size_bytes >> 20


def time_small_requests(address: str, server: psutil.Process, duration_s: float) -> tuple[list[float], int]:
    """Each one's latency in milliseconds, and the most memory seen between them."""
    post = poster(address, "small", 4, with_data=True)
    latencies_ms, most_mib = [], 0
    end_s = time.perf_counter() + duration_s
    while time.perf_counter() < end_s:
        sent_s = time.perf_counter()
        if post() != "200":
            sys.exit("FAILED: a small request was refused.")
        latencies_ms.append((time.perf_counter() - sent_s) * 1e3)
        most_mib = max(most_mib, resident_mib(server))
    return latencies_ms, most_mib


def measure(server: ServerProcess, process: psutil.Process, duration_s: float) -> bool:
    addresses, spawn = Addresses(server.address, server.grpc_address), multiprocessing.get_context("spawn")
    held, quiet_ms = True, None
    with spawn.Manager() as manager, ProcessPoolExecutor(1, spawn) as pool:
        for load in LOADS:
            ready = manager.Event()
            sending = pool.submit(keep_sending, load, addresses, duration_s, ready)
            ready.wait(60)
            latencies_ms, most_mib = time_small_requests(server.address, process, duration_s)
            answers = sending.result()
            cuts = statistics.quantiles(latencies_ms, n=100, method="inclusive")
            figures_ms = {"p50": cuts[49], "p95": cuts[94], "p99": cuts[98], "max": max(latencies_ms)}
            quiet_ms = quiet_ms or figures_ms
            ratios = {name: value / quiet_ms[name] for name, value in figures_ms.items()}
            shown = ", ".join(f"{name} {figures_ms[name]:.1f} ms (x{ratios[name]:.2f})" for name in ratios)
            print(f"{load}: {shown}; {most_mib} MiB; {dict(answers)}", flush=True)
            on_time = ratios["p50"] <= MAX_MEDIAN_RATIO and ratios["p95"] <= MAX_P95_RATIO
            if not (on_time and most_mib <= MAX_RESIDENT_MIB and answers.keys() <= {"200", "OK", "dropped"}):
                held = False
    return held


@contextlib.contextmanager
def unread_streams(address: str, connections: int, streams: int, requests: int, count: int) -> Iterator[None]:
    wire = echo_request(count)
    with contextlib.ExitStack() as stack:
        for _ in range(connections):
            method = stack.enter_context(open_channel(address)).stream_stream(SERVICE + "ModelStreamInfer")
            for _ in range(streams):
                stack.callback(method(iter([wire] * requests)).cancel)
        yield


@contextlib.contextmanager
def unread_http(address: str) -> Iterator[None]:
    tensor = {"name": "IN", "datatype": "FP32", "shape": [UNREAD_VALUES], "parameters": {"shape_only": True}}
    body = json.dumps({"inputs": [tensor], "parameters": {"binary_data_output": True}}).encode()
    head = b"POST /v2/models/echo/infer HTTP/1.1\r\nHost: x\r\nContent-Length: %d\r\n\r\n" % len(body)
    host, _, port = address.rpartition(":")
    with contextlib.ExitStack() as stack:
        for _ in range(8):
            stack.enter_context(socket.create_connection((host, int(port)))).sendall(head + body)
        yield


def measure_readers(server: ServerProcess, process: psutil.Process) -> bool:
    """Time a client that reads, on the protocol of one that does not."""
    address, held = server.grpc_address, True

    def over_grpc(count: int) -> Callable[[], str]:
        wire, method = echo_request(count), open_channel(address).unary_unary(SERVICE + "ModelInfer")
        return lambda: method.future(wire).code().name

    for name, unread, send in (
        ("16 B beside 300 unread gRPC streams", unread_streams(address, 1, 300, 40, 30_000), over_grpc(4)),
        (
            "160 KB beside 8 x 60 MB, one gRPC connection",
            unread_streams(address, 1, 8, 1, UNREAD_VALUES),
            over_grpc(40_000),
        ),
        (
            "160 KB beside 8 x 60 MB, eight gRPC connections",
            unread_streams(address, 8, 1, 1, UNREAD_VALUES),
            over_grpc(40_000),
        ),
        (
            "40,000 values beside 8 x 60 MB over HTTP",
            unread_http(server.address),
            poster(server.address, "echo", 40_000, with_data=False),
        ),
    ):
        waits_s, most_mib, answers = [], 0, Counter[str]()
        with unread:
            time.sleep(SETTLE_S)
            end_s = time.perf_counter() + READING_S
            while (sent_s := time.perf_counter()) < end_s:
                answers[send()] += 1
                waits_s.append(time.perf_counter() - sent_s)
                most_mib = max(most_mib, resident_mib(process))
        shown = f"p50 {statistics.median(waits_s) * 1e3:.1f} ms, max {max(waits_s) * 1e3:.0f} ms"
        print(f"{name}: {shown}; {most_mib} MiB; {dict(answers)}", flush=True)
        if max(waits_s) > MAX_READER_WAIT_S or most_mib > MAX_RESIDENT_MIB or answers.keys() - {"200", "OK"}:
            held = False
    return held


def write_models(root: Path) -> None:
    for name, datatype, output_dims, latency_ms in (
        ("small", "FP32", -1, LATENCY_MS),
        ("echo", "FP32", -1, 0.01),
        ("sink", "FP32", 1, 0.01),
        ("text", "STRING", 1, 0.01),
    ):
        (root / name).mkdir()
        (root / name / "npu.toml").write_text(f"latency_ms = {latency_ms}")
        (root / name / "config.pbtxt").write_text(
            f'input {{ name: "IN" data_type: TYPE_{datatype} dims: [-1] }}'
            f'output {{ name: "OUT" data_type: TYPE_FP32 dims: [{output_dims}] }}'
        )


def on_capped_server(
    folder: str, cap_mib: int, trial: Callable[[ServerProcess, psutil.Process], bool], *flags: str
) -> bool:
    with ServerProcess("--model-repository", folder, *flags) as server:
        process = psutil.Process(server.process.pid)
        cap_bytes = process.memory_info().vms + cap_mib * 2**20
        process.rlimit(resource.RLIMIT_AS, (cap_bytes, cap_bytes))
        held = trial(server, process)
    passed = held and not server.process.returncode and "Traceback" not in server.log
    print(f"Address space capped at {cap_bytes >> 20} MiB.")
    print("Passed." if passed else f"FAILED. The server's log:\n{server.log}")
    return passed


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cap-mib", type=int, default=1024, help="Address space beyond an idle server's.")
    parser.add_argument("--seconds", type=float, default=8, help="How long each load lasts.")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        write_models(Path(folder))
        loads = functools.partial(measure, duration_s=arguments.seconds)
        passed = on_capped_server(folder, arguments.cap_mib, loads, f"--transfer-timeout-secs={TIMEOUT_S}")
        # With the default time-out, which would hide no stall.
        passed &= on_capped_server(folder, arguments.cap_mib, measure_readers)
    return not passed


if __name__ == "__main__":
    sys.exit(main())
