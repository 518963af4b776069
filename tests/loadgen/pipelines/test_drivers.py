"""Offline, virtual and live runs agree on ensembles, sequences and streams."""

import random

import numpy as np
import pytest

from loadgen import ReplayOptions, TraceOptions, read_trace, replay, simulate
from loadgen.remote.replay import Replay
from loadgen.remote.server import Server
from npu_sim import InputError, SimConfig
from prema.testing import ServerProcess

FIGURES = ("statuses", "overall", "by_priority", "by_model", "by_step")
WALL_CLOCK = ("wall_latency_ms", "send_lag_ms")


@pytest.fixture(scope="module", params=["prema", "triton"])
def server(request, repository):
    with ServerProcess("--model-repository", repository, "--policy", request.param) as server:
        server.config = SimConfig(request.param)
        yield server


@pytest.fixture
def mix(trace_of):
    draw = random.Random(3)
    rows = ["arrival_us,model,priority,batch,output_length,sequence_id"]
    for _ in range(90):
        model = draw.choice(["pipe", "pipe", "chat", "talk", "speech", "ordered"])
        batch = draw.choice([1, 8]) if model == "ordered" else 1
        responses = draw.choice(["", 2, 7]) if model in ("talk", "speech") else ""
        sequence = draw.choice(["", 0, 5, "five"]) if model == "chat" else ""
        rows.append(f"{draw.randrange(400_000)},{model},{draw.randint(1, 3)},{batch},{responses},{sequence}")
    return trace_of("\n".join(rows))


def without_wall_clock(figures):
    if not isinstance(figures, dict):
        return figures
    return {key: without_wall_clock(value) for key, value in figures.items() if key not in WALL_CLOCK}


def assert_same(run, offline, folder):
    assert offline.summary["statuses"]["ok"] == len(offline.trace)
    assert {"instance", "responses", "first_response_ns"} <= offline.columns.keys()
    for name, column in offline.columns.items():
        assert np.array_equal(run.columns[name], column), name
    for key in FIGURES:
        assert without_wall_clock(run.summary[key]) == offline.summary[key]
    run.write(folder / "one")
    offline.write(folder / "other")
    assert (folder / "one/steps.csv").read_text() == (folder / "other/steps.csv").read_text()


def test_a_live_run_simulated_again_from_its_requests_is_the_same(server, models, mix, tmp_path):
    live = replay(mix, server.url)
    live.write(tmp_path / "live")
    assert_same(live, simulate(read_trace(tmp_path / "live/requests.csv"), server.config, models), tmp_path)


def test_a_virtual_run_under_the_other_policy_is_the_offline_one(server, models, mix, tmp_path):
    config, options = (
        SimConfig("prema" if server.config.as_triton else "triton", npus=2),
        TraceOptions(load=0.7),
    )
    virtual = replay(mix, server.url, options, ReplayOptions("virtual", policy=config.policy, npus=2))
    offline = simulate(mix, config, models, options)
    assert virtual.config["pools"] == offline.config["pools"]
    assert_same(virtual, offline, tmp_path)


def test_a_virtual_run_gives_the_reason_for_errors(server, models, trace_of):
    trace = trace_of("arrival_s,model,sequence_id\n0,chat,a\n99,chat,a\n")
    [warning] = replay(trace, server.url, replay_options=ReplayOptions("virtual")).warnings
    assert [warning] == simulate(trace, server.config, models).warnings


def replay_as_to_triton(trace, url):
    """Without our extension, replay has only Triton's own routes to go by."""
    client = Server(url)
    client.extensions.remove("npu_sim")
    try:
        return Replay(trace, client, TraceOptions(), ReplayOptions()).run()
    finally:
        client.close()


def test_any_server_gets_a_sequence_in_order(server, trace_of):
    run = replay_as_to_triton(
        trace_of("arrival_s,model,sequence_id\n" + "0,chat,a\n0,chat,9\n" * 6), server.url
    )
    assert run.summary["statuses"]["ok"] == 12
    assert run.warnings[0].startswith("To arrive in order, 10 of the requests waited")
    assert (run.columns["send_lag_ns"][2:] >= run.columns["wall_latency_ns"][:-2]).all()


def test_another_servers_decoupled_model_is_refused_at_the_start(server, trace_of):
    with pytest.raises(InputError, match="'speech' is decoupled"):
        replay_as_to_triton(trace_of("arrival_s,model\n0,speech\n"), server.url)
