"""Live replay against real servers. Times here are only ever bounded from below, or by seconds from above."""

import asyncio
import csv
import gc
import json
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import closing
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx
import numpy as np
import pytest

from loadgen import Interrupted, ReplayOptions, TraceOptions, read_run, replay
from loadgen.remote.collector import no_full_collections
from loadgen.remote.replay import Replay
from loadgen.remote.server import Server
from prema.testing import ServerProcess

pytestmark = pytest.mark.usefixtures("signals_not_ignored")


class PlainServer(BaseHTTPRequestHandler):
    """The bare v2 protocol: JSON only, with no configuration, index or extensions."""

    protocol_version = "HTTP/1.1"
    timeout = 5  # closes idle connections as uvicorn does by default

    def do_GET(self):
        inputs = [
            {"name": "words", "datatype": "INT64", "shape": [-1, -1]},
            {"name": "t", "datatype": "BYTES", "shape": [-1, 1]},
        ]
        known = {"/v2": {"name": "plain"}, "/v2/models/m": {"name": "m", "inputs": inputs}}
        self.answer(200 if self.path in known else 404, known.get(self.path, {}))

    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if not self.path.endswith("/infer"):
            return self.answer(404, {})
        self.server.seen.append(body)
        return self.answer(
            self.server.status, {"error": self.server.error} if self.server.status != 200 else {"outputs": []}
        )

    def answer(self, status, value):
        body = json.dumps(value).encode()
        self.wfile.write(b"HTTP/1.1 %d -\r\nContent-Length: %d\r\n\r\n%s" % (status, len(body), body))

    def log_message(self, *arguments):
        pass


@pytest.fixture
def plain():
    with ThreadingHTTPServer(("127.0.0.1", 0), PlainServer) as server:
        server.seen, server.status, server.url = [], 200, f"http://127.0.0.1:{server.server_port}"
        server.error = "broken"
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    repository = tmp_path_factory.mktemp("models")
    for name, latency_ms in {"tiny": 0.1, "half": 500, "slow": 6000}.items():
        (repository / name).mkdir()
        (repository / name / "npu.toml").write_text(f"latency_ms = {latency_ms}\n")
    return repository


@pytest.fixture(scope="module")
def server(repository):
    with ServerProcess("--model-repository", repository, "--policy", "hpf") as server:
        yield server


def statuses(folder):
    return [row["status"] for row in csv.DictReader((folder / "requests.csv").read_text().splitlines())]


def test_epoch_times_start_at_once(trace_of, server):
    run = replay(trace_of("arrival_s,model\n1700000000.0,tiny\n1700000000.5,tiny\n"), server.url)
    sent_ns = run.columns["wall_latency_ns"][0]  # the first had arrived by then
    assert 0.5 - sent_ns / 1e9 <= run.trace.span_s < 100


def test_sends_keep_to_absolute_times_and_report_their_lag(trace_of, server):
    trace = trace_of("arrival_ms,model\n" + "".join(f"{5 * row},tiny\n" for row in range(1000)))
    run = replay(trace, server.url, replay_options=ReplayOptions(speed=2))
    # Each arrived between its real send and its reply, both counted from one start: no lag was carried forward.
    start_ns = run.trace.arrival_ns - run.trace.ids.astype(int) * 2_500_000
    assert (start_ns - run.columns["wall_latency_ns"]).max() <= (start_ns - run.columns["send_lag_ns"]).min()
    assert run.columns["send_lag_ns"].min() >= 0
    assert run.summary["overall"]["send_lag_ms"]["p99"] > 0


def test_waiting_for_a_connection_counts_and_is_warned_of(trace_of, server):
    run = replay(
        trace_of("arrival_s,model\n" + "0,half\n" * 3), server.url, None, ReplayOptions(connections=1)
    )
    assert (run.columns["wall_latency_ns"] >= np.array([500, 1000, 1500]) * 10**6).all()
    assert list(run.columns["latency_ns"]) == [500 * 10**6] * 3
    assert "fell behind" in run.warnings[0]
    assert not run.requiring(["p99<=600ms"]).summary["verdict"]["passed"]


def test_no_hidden_time_out_and_no_stale_connection(trace_of, server, plain):
    apart = []
    idle_trace = trace_of("arrival_s,model\n0,m\n5,m\n")
    idling = threading.Thread(target=lambda: apart.append(replay(idle_trace, plain.url)))
    idling.start()
    run = replay(trace_of("arrival_s,model,priority\n0,slow,low\n"), server.url)
    idling.join()
    assert (run.summary["statuses"]["ok"], apart[0].summary["statuses"]["ok"]) == (1, 2)
    assert set(run.summary["overall"]["latency_ms"].values()) == {6000}  # one sample is every percentile


def test_a_time_out_of_the_users_own(trace_of, server):
    run = replay(trace_of("arrival_s,model\n0,slow\n"), server.url, None, ReplayOptions(timeout_s=0.05))
    assert run.summary["statuses"]["timeout"] == 1


def test_any_v2_server_gets_real_tensors_and_wall_clock_figures(trace_of, plain):
    run = replay(trace_of("arrival_s,model,batch,input_length,priority\n0,m,2,3,high\n"), plain.url)
    assert len(plain.seen) == 5
    assert plain.seen[-1]["parameters"] == {"priority": 1}
    assert [(each["shape"], each["data"]) for each in plain.seen[-1]["inputs"]] == [
        ([2, 3], [0] * 6),
        ([2, 1], ["", ""]),
    ]
    assert run.columns["latency_ns"][0] == run.columns["wall_latency_ns"][0]
    assert run.columns["isolated_ns"][0] > 0


def test_every_reply_a_500(prema, tmp_path, plain):
    plain.status = 500
    (tmp_path / "t.csv").write_text("arrival_s,model\n0,m\n0.01,m\n")
    summary = json.loads(
        prema("replay", "t.csv", "--url", plain.url, "--out", "run", "--json", exit_code=1).stdout
    )
    assert set(summary["overall"]["latency_ms"].values()) == {None}
    assert summary["overall"]["sla_violation_rate"] == 1
    assert "500 broken" in (tmp_path / "run" / "report.html").read_text()


def start_replay(tmp_path, url, rows, launcher=()):
    (tmp_path / "t.csv").write_text(
        "arrival_s,model\n" + "".join(f"{time_s},{model}\n" for time_s, model in rows)
    )
    command = [
        *launcher,
        sys.executable,
        "-P",
        "-m",
        "prema",
        "replay",
        "t.csv",
        "--url",
        url,
        "--out",
        "run",
    ]
    process = subprocess.Popen(
        command, cwd=tmp_path, stderr=subprocess.PIPE, stdout=subprocess.DEVNULL, text=True
    )
    for _ in range(1000):
        if any(task["model"] == "slow" for task in httpx.get(f"{url}/v2/npu/tasks").json()["tasks"]):
            return process
        time.sleep(0.02)
    raise AssertionError("the replay never reached its slow request")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_keeps_what_was_measured(tmp_path, server, number):
    rows = [(0, "tiny")] * 5 + [(0.5, "slow")] + [(100, "tiny")] * 94
    process = start_replay(tmp_path, server.url, rows)
    process.send_signal(number)
    assert "Traceback" not in process.communicate(timeout=30)[1]
    assert process.returncode == 130
    assert statuses(tmp_path / "run") == ["ok"] * 5 + ["cancelled"] + ["unsent"] * 94
    assert json.loads((tmp_path / "run" / "summary.json").read_text())["partial"]


def test_a_server_killed_midway_leaves_every_request_accounted_for(tmp_path, repository):
    rows = [(0, "tiny")] * 5 + [(0.5, "slow")] + [(2 + row, "tiny") for row in range(94)]
    with ServerProcess("--model-repository", repository) as doomed:
        process = start_replay(tmp_path, doomed.url, rows)
        doomed.process.kill()
        assert "stopped answering" in process.communicate(timeout=30)[1]
    assert process.returncode == 1
    found = statuses(tmp_path / "run")
    assert (len(found), found[:6], found[-1]) == (100, ["ok"] * 5 + ["error"], "unsent")


def test_a_server_killed_after_the_last_send_leaves_a_partial_run(tmp_path, repository):
    with ServerProcess("--model-repository", repository) as doomed:
        process = start_replay(tmp_path, doomed.url, [(0, "tiny"), (0.1, "slow")])
        doomed.process.kill()
        assert "The server stopped answering." in process.communicate(timeout=30)[1]
    assert (process.returncode, read_run(tmp_path / "run").partial) == (1, True)


def test_a_dropped_connection_to_a_live_server_is_only_an_error(trace_of, plain, monkeypatch):
    with closing(Server(plain.url)) as asked:
        ready = Replay(trace_of("arrival_s,model\n0,m\n"), asked, TraceOptions(), ReplayOptions())
    monkeypatch.setattr(PlainServer, "do_POST", lambda self: setattr(self, "close_connection", True))
    run = ready.run()
    assert (run.summary["statuses"]["error"], run.partial) == (1, False)


def test_under_nohup_a_hang_up_changes_nothing(tmp_path, repository):
    with ServerProcess("--model-repository", repository, "--speed", 6) as quick:
        process = start_replay(tmp_path, quick.url, [(0, "slow"), (1, "tiny")], ["nohup"])
        process.send_signal(signal.SIGHUP)
        process.communicate(timeout=30)
    assert (process.returncode, statuses(tmp_path / "run")) == (0, ["ok", "ok"])


def test_a_server_told_to_stop_rejects_nothing(tmp_path, repository):
    rows = [(0, "tiny"), (0.1, "slow")] + [(0.2 + row / 10, "tiny") for row in range(300)]
    with ServerProcess("--model-repository", repository, "--exit-timeout-secs", 1) as doomed:
        process = start_replay(tmp_path, doomed.url, rows)
        doomed.process.terminate()
        assert "The server was shut down during the run" in process.communicate(timeout=30)[1]
    run = read_run(tmp_path / "run")
    assert (process.returncode, run.partial, run.summary["statuses"]["rejected"]) == (1, True, 0)
    assert statuses(tmp_path / "run")[:2] == ["ok", "error"]


@pytest.mark.parametrize(
    ("error", "status", "partial"),
    [
        ("[request id: 0] Server is stopping, scheduler for model has stopped", "error", True),
        ("Server not ready", "error", True),
        ("Exceeds maximum queue size", "rejected", False),
    ],
)
def test_tritons_exit_is_told_from_its_full_queue(trace_of, plain, error, status, partial):
    plain.status, plain.error = 503, error
    run = replay(trace_of("arrival_s,model\n0,m\n"), plain.url)
    assert (run.summary["statuses"][status], run.partial) == (1, partial)


def test_a_server_that_goes_just_before_the_end_leaves_a_partial_run(trace_of, plain):
    with closing(Server(plain.url)) as asked:
        ready = Replay(trace_of("arrival_s,model\n0,m\n"), asked, TraceOptions(), ReplayOptions())
    plain.shutdown()
    plain.socket.close()
    run = ready.run()
    assert (run.partial, run.warnings[0]) == (True, "The server stopped answering.")


def process_settings():
    wakeup_fd = signal.set_wakeup_fd(-1)
    signal.set_wakeup_fd(wakeup_fd)
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)]
    return handlers, wakeup_fd, gc.get_threshold(), gc.isenabled(), gc.get_freeze_count() > 10_000


@pytest.fixture(params=["as Python starts", "frozen"])
def own_collector_settings(request):
    usual = gc.get_threshold()
    gc.set_threshold(1234, 5, 6)
    if request.param == "frozen":
        gc.freeze()
    yield
    gc.unfreeze()
    gc.set_threshold(*usual)


@pytest.mark.parametrize("clock", ["live", "virtual"])
def test_it_works_in_a_running_loop_and_leaves_the_process_as_it_was(
    trace_of, server, own_collector_settings, clock
):
    # The loop is in the main thread, where its signal handlers and its wakeup descriptor are at stake.
    async def main():
        heard = asyncio.Event()
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, heard.set)
        before = process_settings()
        run = replay(trace_of("arrival_s,model\n0,tiny\n"), server.url, None, ReplayOptions(clock))
        assert (run.summary["statuses"]["ok"], process_settings()) == (1, before)
        signal.raise_signal(signal.SIGTERM)
        await heard.wait()

    asyncio.run(main())


def test_an_interrupted_call_hands_over_its_run_and_leaves_the_process_as_it_was(trace_of, plain):
    def signal_once_sent():
        while len(plain.seen) < 5:  # four are the warm-up
            time.sleep(0.01)
        os.kill(os.getpid(), signal.SIGINT)

    before = process_settings()
    threading.Thread(target=signal_once_sent, daemon=True).start()
    with pytest.raises(Interrupted) as caught:
        replay(trace_of("arrival_s,model\n0,m\n100,m\n"), plain.url)
    assert (caught.value.run.partial, caught.value.run.summary["statuses"]["unsent"]) == (True, 1)
    assert process_settings() == before


def test_a_program_whose_standard_streams_are_closed_can_replay(tmp_path, plain):
    (tmp_path / "t.csv").write_text("arrival_s,model\n0,m\n")
    program = f"from loadgen import *; assert not replay(read_trace('t.csv'), '{plain.url}').failed"
    subprocess.run(
        ["sh", "-c", 'exec "$@" <&- >&-', "sh", sys.executable, "-c", program], cwd=tmp_path, check=True
    )


def test_overlapping_replays_put_the_collector_back():
    before, first, second = process_settings(), no_full_collections(), no_full_collections()
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert process_settings() != before
    second.__exit__(None, None, None)
    assert process_settings() == before
