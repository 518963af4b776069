"""`prema replay --clock virtual` gives `prema simulate`'s rows, whatever the network does."""

import contextlib
import itertools
import random
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from loadgen import TraceOptions, simulate
from loadgen.remote import virtual
from loadgen.remote.replay import Replay, ReplayOptions
from loadgen.remote.server import Server
from loadgen.runs.simulate import Interrupted
from npu_sim import SimConfig, load_models
from npu_sim.models.catalog import builtin_models
from tests.app.serving import serving, write_model

BATCHING = """dynamic_batching { preferred_batch_size: [4] max_queue_delay_microseconds: 900
  default_queue_policy { max_queue_size: 5 } }"""


@pytest.fixture(autouse=True)
def small_chunks_and_no_waits(monkeypatch):
    monkeypatch.setattr(virtual, "CHUNK_ROWS", 70)
    monkeypatch.setattr(virtual, "RETRY_WAITS_S", (0,) * 5)


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    root = tmp_path_factory.mktemp("models")
    write_model(root, "batched", BATCHING)
    with serving(root, "--builtin-models") as http:
        http.models = {**builtin_models(), **load_models(root)}
        yield http
        assert http.get("/v2/npu/runs").json() == []


@pytest.fixture
def trace(trace_of):
    draw = random.Random(1)
    return trace_of(
        [
            {
                "arrival_us": draw.randrange(400_000),
                "model": draw.choice(["batched", "batched", "googlenet", "translate-de"]),
                "priority": draw.randint(1, 3),
                "sla_ms": draw.choice(["", 7.001]),
                "timeout_ms": draw.choice(["", 3.003]),
            }
            for _ in range(300)
        ]
    )


@contextlib.contextmanager
def flaky_proxy(upstream, faults):
    """Each call to a run meets the next of `faults`."""

    class Handler(BaseHTTPRequestHandler):
        def relay(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            fault = next(faults) if "/runs" in self.path and self.command == "POST" else None
            if fault == "dropped":
                return
            status, content = 503, b"busy"
            if fault != "busy":
                reply = upstream.request(self.command, self.path, content=body)
                status, content = reply.status_code, reply.content
            if fault != "reply lost":
                self.send_response_only(status)
                self.send_header("Content-Length", str(len(content)))
                self.end_headers()
                self.wfile.write(content[: len(content) // 2] if fault == "reply cut" else content)

        do_GET = do_POST = do_DELETE = relay

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as proxy:
        threading.Thread(target=proxy.serve_forever, args=(0.01,)).start()
        try:
            yield f"http://127.0.0.1:{proxy.server_port}"
        finally:
            proxy.shutdown()


def replay(trace, url, progress=lambda count: None, **chosen):
    with contextlib.closing(Server(url)) as server:
        return Replay(trace, server, TraceOptions(), ReplayOptions("virtual", **chosen)).run(progress)


def rows(run):
    return {"pauses": run.pauses.tolist(), **{name: each.tolist() for name, each in run.columns.items()}}


@pytest.mark.parametrize("chosen", [{}, {"policy": "hpf", "mechanism": "kill"}])
def test_every_row_equals_simulates_through_a_flaky_network(served, trace, chosen):
    faults = itertools.cycle(["dropped", "reply lost", "busy", "reply cut", None])
    counts = []
    with flaky_proxy(served, faults) as url:
        run = replay(trace, url, counts.append, **chosen)
    assert rows(run) == rows(simulate(trace, SimConfig(**chosen), served.models))
    assert all(run.has_status(status).any() for status in ("ok", "rejected", "timeout"))
    assert any(run.pauses)
    assert (sum(counts), run.partial) == (len(trace), False)


def test_a_server_lost_for_good_leaves_a_partial_run(served, trace):
    with flaky_proxy(served, itertools.chain([None] * 3, itertools.repeat("dropped"))) as url:
        run = replay(trace, url)
    assert run.partial
    assert "Gave up" in run.warnings[0]
    assert run.has_status("unsent").sum() == 300 - 3 * 70
    assert run.has_status("ok").any() and run.has_status("error").any()


def test_ctrl_c_keeps_what_had_finished_and_frees_the_run(served, trace):
    def interrupt(count):
        raise KeyboardInterrupt

    with pytest.raises(Interrupted) as caught:
        replay(trace, served.server.url, interrupt)
    assert caught.value.run.has_status("ok").any()
    assert caught.value.run.has_status("unsent").sum() == 300 - 70
    assert served.get("/v2/npu/runs").json() == []
