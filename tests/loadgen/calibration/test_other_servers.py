"""Calibration against a small stand-in, for what a prema server never does."""

import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

import pytest

import loadgen
from loadgen.remote.server import Server
from npu_sim.errors import InputError

TENSOR = {"name": "IN", "datatype": "FP32", "shape": [1]}
OUTPUTS = {"outputs": [{"name": "../OUT", "datatype": "FP32", "shape": [2], "data": [1, 2]}]}
ENSEMBLE = {"step": [{"model_name": "picky", "input_map": {"IN": "IN"}, "output_map": {"../OUT": "../OUT"}}]}


class Handler(BaseHTTPRequestHandler):
    """`slow` runs two requests at once, `picky` refuses zeros, and `pipe` feeds `picky` something better.

    With statistics, an execution counts as 30 ms, but holds its instance for 50.
    """

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *arguments):
        pass

    def do_GET(self):
        self.do_POST()

    def do_POST(self):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        status, reply = self.answer(*map(unquote, self.path.partition("?")[0].split("/")[2:]))
        content = json.dumps(reply).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)

    def answer(self, kind="", name="", route=""):
        counts, has_statistics = self.server.counts, self.server.has_statistics
        if not kind:
            return 200, {"extensions": ["statistics"] * has_statistics}
        if kind == "repository":
            return 200, [{"name": each} for each in ("../escape", "picky", "slow")] + [
                {"name": "pipe"}
            ] * has_statistics
        if route == "infer" and name == "picky":
            return 400, {"error": f"no zeros, {self.headers['Authorization']} at {self.path}"}
        if route == "infer":
            arrival_s = time.monotonic()
            with self.server.instances:
                self.server.queue_ns += int((time.monotonic() - arrival_s) * 1e9)
                time.sleep(0.05)
                for each in [name, "picky"] if name == "pipe" else [name]:
                    counts[each] = counts.get(each, 0) + 1
            return 200, OUTPUTS
        if route == "stats" and has_statistics:
            count = counts.get(name, 0)
            times = {
                f"compute_{each}": {"count": count, "ns": count * 10**7}
                for each in ("input", "infer", "output")
            }
            totals = {"success": {"count": count}, "queue": {"ns": self.server.queue_ns}, **times}
            return 200, {
                "model_stats": [{"inference_stats": totals, "batch_stats": [{"batch_size": 1, **times}]}]
            }
        if route == "config" and name == "pipe":
            return 200, {
                "input": [{"name": "IN", "data_type": "TYPE_FP32", "dims": [1]}],
                "ensemble_scheduling": ENSEMBLE,
            }
        return (404, {}) if route else (200, {"inputs": [TENSOR]})


@pytest.fixture
def server():
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler, bind_and_activate=False) as server:
        server.request_queue_size = 64
        server.server_bind()
        server.server_activate()
        server.counts, server.queue_ns, server.has_statistics = {}, 0, False
        server.instances = threading.Semaphore(2)
        server.url = f"http://127.0.0.1:{server.server_port}"
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        yield server
        server.shutdown()
        thread.join()


def test_with_no_statistics_instances_are_found_and_bad_models_are_skipped(server, tmp_path):
    notes = []
    url, headers = f"{server.url}?key=SECRET1", {"Authorization": "Bearer SECRET2"}
    result = loadgen.calibrate(url, tmp_path / "twin", headers=headers, seconds=2.5, note=notes.append)
    assert result.models["slow"].instances == 2
    assert result.models["slow"].timing.means_ms[1, 0] == pytest.approx(50, rel=0.25)
    assert "no zeros, *** at /v2/models/picky/infer?***" in result.skipped["picky"]
    assert "--input-data" in result.skipped["picky"]
    assert "folder" in result.skipped["../escape"]
    assert "SECRET" not in "".join(notes)
    assert [path.name for path in tmp_path.iterdir()] == ["twin"]
    assert [path.parent.name for path in tmp_path.rglob("*.npy")] == ["slow"]


def test_a_step_that_refuses_zeros_is_timed_through_its_ensemble(server, tmp_path):
    server.has_statistics = True
    result = loadgen.calibrate(server.url, tmp_path, models=["pipe"], seconds=0.3)
    assert list(result.models) == ["picky", "pipe"]
    assert not result.skipped
    assert result.models["picky"].timing.means_ms == pytest.approx({(1, 0): 30})


def test_time_that_holds_an_instance_beyond_its_statistics_is_latency(server, tmp_path):
    server.has_statistics, server.instances = True, threading.Semaphore(1)
    timing = loadgen.calibrate(server.url, tmp_path, models=["slow"], seconds=3).models["slow"].timing
    assert timing.means_ms[1, 0] == pytest.approx(52, abs=8)
    assert timing.overhead_ms < 15


@pytest.mark.parametrize("url", ["http://me:SECRET/1@127.0.0.1:1", "http://me:SECRET?1@127.0.0.1:1"])
def test_a_malformed_url_is_not_repeated(url):
    with pytest.raises(InputError, match="is not a URL") as caught:
        Server(url)
    assert "SECRET" not in str(caught.value)
