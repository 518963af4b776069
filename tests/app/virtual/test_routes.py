import re
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from loadgen import TraceOptions, simulate
from npu_sim import SimConfig
from prema_server.virtual import limits, schemas
from tests.app.serving import eventually, serving, write_model
from tests.test_manual import blocks

RUNS = "/v2/npu/runs"


def chunk(*times_ms, model="m", **more):
    return {"requests": [{"arrival_ms": time, "model": model, **more} for time in times_ms]}


def test_hand_written_rows_get_a_traces_defaults_and_draws(http, new_run, trace_of):
    models = ("translate-de", "speech", "sentiment", "alexnet")
    rows = [{"arrival_s": round(0.0007 * row, 4), "model": models[row % 4]} for row in range(40)]
    run, results = new_run(seed=7, policy="sjf", hardware={"array_width": 64}), []
    live_before = http.get("/v2/npu/sla").json()
    for number, part in enumerate((rows[:13], [], rows[13:])):
        reply = http.post(f"{run}/chunks/{number}", json={"requests": part})
        results += schemas.ChunkReply.model_validate_json(reply.content, strict=True).results
    results += schemas.FinishReply.model_validate_json(http.post(f"{run}/finish").content).results
    config = SimConfig.from_json({"policy": "sjf", "hardware": {"array_width": 64}})
    expected = simulate(trace_of(rows), config, options=TraceOptions(seed=7))
    results.sort(key=lambda result: result.row)
    assert [result.latency_ns for result in results] == expected.columns["latency_ns"].tolist()
    assert [result.id for result in results] == expected.trace.ids.tolist()
    assert http.get("/v2/npu/sla").json() == live_before


def test_repeats_are_harmless_and_refusals_leave_the_run_usable(http, new_run):
    run = new_run(policy="fcfs")
    with ThreadPoolExecutor(4) as pool:
        replies = list(pool.map(lambda _: http.post(f"{run}/chunks/0", json=chunk(0, 1, 5)), range(4)))
    assert len({reply.content for reply in replies}) == 1
    assert [result["latency_ns"] for result in replies[0].json()["results"]] == [4_000_000]
    for number, body, status, words in [
        (0, chunk(0, 1, 6), 409, "other requests"),
        (2, chunk(9), 409, "send chunk 1"),
        (1, chunk(4), 400, "time order"),
        (1, chunk(900, 800), 400, "requests.1: it arrives"),
        (1, chunk(9, model="googlnet"), 400, "'googlenet'"),
        (1, chunk(9, batch=9), 400, "from 1 to 8"),
        (1, chunk(9, model="speech", input_length=10**400), 400, "input_length"),
        (1, chunk(9, priority="top"), 400, "requests.0.priority"),
        (1, chunk(9, arrival_s=1), 400, "exactly one"),
        (1, chunk(9, prioirty=1), 400, "prioirty"),
        (1, chunk(*[9] * (limits.MAX_CHUNK_ROWS + 1)), 400, "at most 5,000"),
        (1, chunk(9, id="x" * limits.MAX_CHUNK_BYTES), 400, "fewer requests"),
        (1, [], 400, "Send"),
        ("-1", chunk(9), 400, "numbered"),
    ]:
        reply = http.post(f"{run}/chunks/{number}", json=body)
        assert (reply.status_code, words in reply.json()["error"]) == (status, True), reply.text
    assert http.post(f"{run}/finish", json={"page": 1}).status_code == 400
    assert http.post(f"{run}/chunks/1", json=chunk(5, id="last")).json()["outstanding"] == 3
    final = http.post(f"{run}/finish").json()
    assert [(r["id"], r["latency_ns"] / 1e6) for r in final["results"]] == [("1", 7), ("2", 7), ("last", 11)]
    assert http.post(f"{run}/finish").json() == final
    assert http.post(f"{run}/chunks/0", json=chunk(0, 1, 5)).content == replies[0].content
    assert http.post(f"{run}/chunks/2", json=chunk(99)).status_code == 409
    assert [http.delete(run).status_code for _ in range(2)] == [200, 200]
    assert http.post(f"{run}/finish").status_code == 404


@pytest.mark.parametrize(
    "config",
    [
        {"policy": "npu_sim.scheduling.policies.builtin:Prema"},
        {"policy": ["fcfs"]},
        {"polcy": "fcfs"},
        {"mechanism": None},
        {"hardware": "chip.toml"},
        {"hardware": {"array_height": 0}},
        {"weights": 3},
        {"seed": -1},
    ],
)
def test_a_bad_config(http, config):
    reply = http.post(RUNS, json={"config": config})
    assert (reply.status_code, reply.json()["error"][:7]) == (400, "config:")


@pytest.mark.parametrize("shape", [["speech", 4, 300, 0], ["m", 9, 0, 0], ["absent", 1, 0, 0]])
def test_a_quote_is_the_same_apart(http, shape):
    here, apart = (http.post("/v2/npu/quote", json={"shapes": [shape], "apart": it}) for it in (False, True))
    assert apart.status_code == here.status_code
    assert apart.json() == here.json() or apart.json()["error"] in here.json()["error"]


def test_creating_is_repeatable_and_limited(http, new_run):
    own = http.get("/v2/npu/config").json()
    name = new_run(**own).rpartition("/")[2]
    for _ in range(limits.MAX_RUNS - 1):
        new_run(hardware="tpu-v1")
    assert http.post(RUNS, json={"id": name, "config": own}).json()["config"] | {"speed": "max"} == own
    assert http.post(RUNS, json={"id": name}).status_code == 409
    assert http.post(RUNS).status_code == 429


def test_a_run_keeps_its_models_may_use_the_servers_policy_and_ends_with_it(tmp_path):
    write_model(tmp_path / "models", "m")
    (tmp_path / "mine.py").write_text(
        "from npu_sim import RankedPolicy\n"
        "class Mine(RankedPolicy):\n"
        "    def rank(self, task, now):\n"
        "        print('ranking')\n"
        "        return 1 / (task.priority - 1)\n"
    )
    flags = ("--policy", f"{tmp_path}/mine.py:Mine", "--model-control-mode=explicit", "--load-model=m")
    with serving(tmp_path / "models", *flags) as http:
        for name in ("kept", "broken"):
            http.post(RUNS, json={"id": name})
        http.post(f"{RUNS}/kept/chunks/0", json=chunk(0))
        write_model(tmp_path / "models", "m", latency_ms=1)
        http.post("/v2/repository/models/m/load").raise_for_status()
        http.post(f"{RUNS}/kept/chunks/1", json=chunk(10))
        assert http.post(f"{RUNS}/kept/finish").json()["results"][0]["latency_ns"] == 4_000_000
        for _ in range(2):
            reply = http.post(f"{RUNS}/broken/chunks/0", json=chunk(0, priority="high"))
            assert (reply.status_code, "ZeroDivisionError" in reply.text) == (500, True)
        [worker] = psutil.Process(http.server.process.pid).children()
    assert http.server.process.returncode == 0
    eventually(lambda: not worker.is_running())


def test_the_manuals_example(http, capsys):
    exec(blocks("virtual-clock.md", "python")[0].replace("http://127.0.0.1:8000", http.server.url), {})
    assert re.fullmatch(r"1 ok \d+ 0\n0 ok \d+ 1\n", capsys.readouterr().out)
