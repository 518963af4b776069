import csv
import json
import os
import socket

import psutil
import pytest

from prema.testing import ServerProcess


def column(path, name):
    with path.open() as file:
        return [row[name] for row in csv.DictReader(file)]


@pytest.mark.parametrize(("policy", "mechanism"), [("prema", "dynamic"), ("hpf", "kill")])
def test_a_live_run_simulated_again_gives_the_same_latencies(prema, tmp_path, policy, mechanism):
    scheduler = ("--policy", policy, "--mechanism", mechanism)
    prema("generate", "--out", "trace.csv", "--requests", 300, "--load", 0.9, "--seed", 3)
    with ServerProcess(*scheduler, "--speed", 4) as server:
        printed = prema("replay", "trace.csv", "--url", server.url, "--out", "live", "--json").stdout
    assert json.loads(printed) == json.loads((tmp_path / "live" / "summary.json").read_text())
    prema("simulate", "live/requests.csv", *scheduler, "--out", "again")
    live, again = tmp_path / "live" / "requests.csv", tmp_path / "again" / "requests.csv"
    for name in ("id", "arrival_s", "status", "latency_ms", "isolated_ms", "predicted_ms", "pauses"):
        assert column(live, name) == column(again, name)
    assert sum(map(int, column(live, "preemptions"))) > 10
    for wall_ms, virtual_ms in zip(column(live, "wall_latency_ms"), column(live, "latency_ms"), strict=True):
        assert float(wall_ms) >= float(virtual_ms) / 4


def test_replay_learns_a_repository_from_the_server_and_can_send_real_bytes(
    prema, tmp_path, example_repository
):
    (tmp_path / "trace.csv").write_text("arrival_s,model,batch\n0,long,2\n0.01,alexnet,2\n0.02,speech,1\n")
    with ServerProcess("--model-repository", example_repository, "--builtin-models") as server:
        prema("replay", "trace.csv", "--url", server.address, "--payload", "full", "--out", "run")
    assert column(tmp_path / "run" / "requests.csv", "status") == ["ok"] * 3
    assert "10.000000" in column(tmp_path / "run" / "requests.csv", "isolated_ms")


def test_demo_shows_both_schedulers_and_stops_its_servers(prema, tmp_path):
    meant_for_another_server = {"PREMA_MODEL_REPOSITORY": "x", "PREMA_SLA_FACTOR": "9"}
    summaries = json.loads(prema("demo", "--json", env=os.environ | meant_for_another_server).stdout)
    assert summaries["prema"]["config"]["sla_factor"] == 4
    assert (tmp_path / "runs/demo/report.html").read_text().count("run at twice real time") == 2
    assert summaries["prema"]["overall"]["antt"] < summaries["fcfs"]["overall"]["antt"] / 2
    assert all(summary["overall"]["ok"] == 600 for summary in summaries.values())
    assert not [each for each in psutil.process_iter(["cwd"]) if each.info["cwd"] == str(tmp_path)]
    redrawn = json.loads(prema("report", "runs/demo", "--json").stdout)
    assert [run["scheduler"] for run in redrawn["runs"]] == ["fcfs + drain", "prema + dynamic"]
    # On a busy machine the jitter itself may earn a warning, so only the plans are compared here.
    planned = [run["config"]["planned"] for run in redrawn["runs"]]
    assert len({(each["requests"], each["arrivals"]) for each in planned}) == 1


def test_generate_is_seeded(prema, tmp_path):
    for name, seed in (("a.csv", 1), ("b.csv", 1), ("c.csv", 2)):
        prema(
            "generate", "--out", name, "--requests", 2000, "--rate", 50, "--models", "alexnet", "--seed", seed
        )
    a, b, c = ((tmp_path / name).read_text() for name in ("a.csv", "b.csv", "c.csv"))
    assert a == b != c
    assert float(column(tmp_path / "a.csv", "arrival_s")[-1]) == pytest.approx(40, rel=0.1)


def test_models_layers_add_up(prema):
    model = json.loads(prema("models", "translate-de", "--batch", 4, "--input-length", 9, "--json").stdout)
    assert sum(layer["cycles"] for layer in model["layers"]) / 700_000 == pytest.approx(model["isolated_ms"])
    assert sum(layer["macs"] for layer in model["layers"]) == model["macs"]
    assert "translate-zh" in prema("models").stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("simulate missing.csv", "missing.csv: cannot be read"),
        ("simulate bad.csv", "bad.csv, line 2, column 'arrival_s'"),
        ("simulate good.csv --policy perma", "Did you mean 'prema'"),
        ("simulate good.csv --load nan", "--load"),
        ("simulate good.csv --weights 9,3,1", "rise from low to high"),
        ("simulate good.csv --out good.csv/run", "cannot write there"),
        ("simulate good.csv --model-repository nowhere", "nowhere"),
        ("replay good.csv --speed 0", "--speed"),
        ("generate --out t.csv --rate 1 --load 1", "not both"),
        ("generate --out t.csv --models vgg", "Did you mean 'vgg16'"),
        ("models alexnot", "Did you mean 'alexnet'"),
    ],
)
def test_bad_input_gets_one_line(prema, tmp_path, arguments, message):
    (tmp_path / "bad.csv").write_text("arrival_s\nsoon\n")
    (tmp_path / "good.csv").write_text("arrival_s\n0\n1\n")
    [line] = prema(*arguments.split(), exit_code=2).stderr.splitlines()
    assert message in line


def test_no_server_at_the_url(prema, tmp_path):
    (tmp_path / "trace.csv").write_text("arrival_s\n0\n")
    with socket.socket() as ours_but_silent:
        ours_but_silent.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{ours_but_silent.getsockname()[1]}"
        [line] = prema("replay", "trace.csv", "--url", url, exit_code=2).stderr.splitlines()
    assert f"No server answers at {url}" in line


def test_generate_writes_through_a_pipe_or_a_link(prema, tmp_path):
    piped = prema("generate", "--out", "/dev/stdout", "--requests", 5).stdout
    (tmp_path / "link.csv").symlink_to("real.csv")
    said = json.loads(prema("generate", "--out", "link.csv", "--requests", 5, "--json").stdout)
    assert (tmp_path / "real.csv").read_text() == piped
    assert (said["requests"], said["load"]) == (5, pytest.approx(0.8))
