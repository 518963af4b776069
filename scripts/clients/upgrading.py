"""The JDK's HttpClient and `curl --http2`, which offer an upgrade to h2c with each request.

Run alone, it records the bytes that they send into tests/app/http/captured/, for the test suite to replay.
"""

import json
import socket
import subprocess
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path

from prema.testing import ServerProcess

HERE = Path(__file__).parent
TENSOR = {"name": "IN", "datatype": "FP32", "shape": [1, 4], "data": [1, 2, 3, 4]}
BODY = json.dumps({"id": "upgraded", "inputs": [TENSOR]})
REQUESTS = 3  # from each client: with a Content-Length, in chunks, and with Expect: 100-continue


def commands(url: str) -> dict[str, list[str]]:
    post = ["--http2", "--silent", "--noproxy", "*", "--write-out", "\n", "--data-binary", BODY, url]
    chunked, expecting = ["-H", "Transfer-Encoding: chunked"], ["-H", "Expect: 100-continue"]
    return {
        "jdk": ["java", str(HERE / "JdkClient.java"), url, BODY],
        "curl": ["curl", *post, "--next", *chunked, *post, "--next", *expecting, *post],
    }


def faults(name: str, command: list[str]) -> Iterator[str]:
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    ids = [json.loads(line).get("id") for line in done.stdout.splitlines()]
    if ids == ["upgraded"] * REQUESTS:
        print(f"{name}, offering h2c: ok", flush=True)
    else:
        yield f"{name}, offering h2c:\n{done.stdout}{done.stderr}"


def check_upgrading_clients(server_url: str, model: str) -> Iterator[str]:
    for name, command in commands(f"{server_url}/v2/models/{model}/infer").items():
        yield from faults(name, command)


def _copy(source: socket.socket, target: socket.socket, seen: list[str]) -> None:
    while data := source.recv(65536):
        seen.append(data.decode("latin-1"))
        target.sendall(data)


def _relay(listener: socket.socket, port: int, sent: list[str]) -> None:
    while True:
        client, server = listener.accept()[0], socket.create_connection(("127.0.0.1", port))
        threading.Thread(target=_copy, args=(client, server, sent), daemon=True).start()
        threading.Thread(target=_copy, args=(server, client, []), daemon=True).start()


def record() -> None:
    """Each file is a list of the pieces in which the bytes came. JSON keeps git from changing line ends."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "m", "1").mkdir(parents=True)
        Path(folder, "m", "config.pbtxt").write_text(
            'max_batch_size: 2 input { name: "IN" data_type: TYPE_FP32 dims: [4] }'
            'output { name: "OUT" data_type: TYPE_FP32 dims: [4] }'
        )
        with ServerProcess("--model-repository", folder, "--default-latency-ms=1") as server:
            listener = socket.create_server(("127.0.0.1", 0))
            sent: list[str] = []
            port = int(server.address.rpartition(":")[2])
            threading.Thread(target=_relay, args=(listener, port, sent), daemon=True).start()
            url = f"http://127.0.0.1:{listener.getsockname()[1]}/v2/models/m/infer"
            for name, command in commands(url).items():
                sent.clear()
                for fault in faults(name, command):
                    raise SystemExit(fault)
                path = HERE.parents[1] / "tests" / "app" / "http" / "captured" / f"{name}.json"
                path.write_text(json.dumps(sent, indent=1) + "\n")


if __name__ == "__main__":
    record()
