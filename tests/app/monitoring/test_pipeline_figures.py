"""What ensembles, sequences, streams and instances add to the statistics and the metrics."""

import contextlib
import re

import pytest
from prometheus_client.parser import text_string_to_metric_families

from npu_sim import Result
from prema_server.monitoring.counters import ModelCounters
from prema_server.monitoring.quantiles import WINDOW_S, RecentDurations
from tests.app.models.managing import write_chain
from tests.app.serving import serving, write_model
from tests.app.wire import start
from tests.pipelines import write_overlay

TAG = 'a "b" \\ 1.0\n'
TAGS = r"""metric_tags { key: "team" value: "a \"b\" \\ 1.0\n" } metric_tags { key: "_name__" value: "x" }
metric_tags { key: "cost centre" value: "7" }"""


@pytest.fixture(scope="module")
def recorded(shared_data, tmp_path_factory):
    """The recorded repository with its own times, which pass at once."""
    folder = shared_data / "triton" / "pipelines"
    overlay = write_overlay(folder, tmp_path_factory.mktemp("overlay"))
    with serving(folder / "repository", "--overlay", overlay, "--policy=triton", "--speed=max") as http:
        yield http


@pytest.fixture(scope="module")
def paced(tmp_path_factory):
    root = tmp_path_factory.mktemp("paced")
    write_model(root, "m", TAGS, latency_ms=2)
    write_model(
        root,
        "narrow",
        "dynamic_batching { default_queue_policy { max_queue_size: 1 } }",
        latency_ms=600_000,
    )
    write_chain(root, "via_narrow", "narrow")
    summaries = (
        "--metrics-config=summary_latencies=true",
        "--metrics-config=summary_quantiles=0.5:0.05,0.75:0.01",
    )
    with serving(root, "--policy=triton", "--exit-timeout-secs=0", *summaries) as http:
        yield http


def figures(http, name):
    """Successes, failures and executions; then the success, queue and compute times in ms."""
    [stats] = http.get(f"/v2/models/{name}/stats").json()["model_stats"]
    parts = stats["inference_stats"]
    counts = parts["success"]["count"], parts["fail"]["count"], stats["execution_count"]
    return counts, tuple(round(parts[part]["ns"] / 1e6) for part in ("success", "queue", "compute_infer"))


def test_steps_count_on_their_models_and_only_the_request_has_an_sla(recorded):
    before = recorded.metric("prema_requests_total")
    recorded.infer("diamond").raise_for_status()
    assert figures(recorded, "diamond") == ((1, 0, 1), (500, 0, 700))
    assert figures(recorded, "right") == ((1, 0, 1), (300, 0, 300))
    assert recorded.metric("prema_requests_total") == before + 1


def test_a_broken_rule_of_sequences_is_not_a_failure(recorded):
    before = recorded.metric("prema_requests_total")
    assert recorded.infer("seq_direct", sequence_id=5).status_code == 400
    assert figures(recorded, "seq_direct")[0] == (0, 0, 0)
    assert recorded.metric("nv_inference_request_failure", model="seq_direct") == 0
    assert recorded.metric("prema_requests_total") == before


def test_a_stream_counts_once_and_the_step_after_it_for_each_response(recorded):
    [tensor] = recorded.get("/v2/models/via_talker").json()["inputs"]
    recorded.post("/v2/models/via_talker/generate_stream", json={tensor["name"]: "a"}).raise_for_status()
    counts = [figures(recorded, name)[0] for name in ("via_talker", "talker", "text")]
    assert counts == [(1, 0, 1), (1, 0, 1), (3, 0, 3)]


def test_counters_are_plain_integers_and_summaries_are_asked_for(recorded):
    for _ in range(4):
        recorded.infer("levels")
    text = recorded.get("/metrics").text
    assert 'nv_inference_request_duration_us{model="levels",version="1"} 1200000\n' in text
    assert all(re.search(r"\} \d+$", line) for line in text.splitlines() if line.startswith("nv_inference"))
    assert "summary" not in text


def test_tags_label_every_series_of_a_model_and_summaries_follow_its_requests(paced):
    paced.infer().raise_for_status()
    families = text_string_to_metric_families(paced.get("/metrics").text)
    samples = [each for family in families for each in family.samples if each.labels.get("model") == "m"]
    assert {(s.labels["_team"], s.labels["_cost_centre"], s.labels["_name__"]) for s in samples} == {
        (TAG, "7", "x")
    }
    name = "nv_inference_compute_infer_summary_us"
    summary = {
        s.labels.get("quantile", s.name.removeprefix(name)): s.value for s in samples if name in s.name
    }
    assert summary == {"_count": 1, "_sum": 2000, "0.5": 2000, "0.75": 2000}


def test_a_refused_step_fails_its_ensemble_once(paced):
    with contextlib.ExitStack() as connections:
        for count in (1, 2):
            connections.enter_context(start(paced, "via_narrow"))
            paced.await_tasks(count)
        assert paced.infer("via_narrow").status_code == 503
        assert [figures(paced, name)[0] for name in ("via_narrow", "narrow")] == [(0, 1, 0), (0, 0, 0)]
        assert paced.metric("nv_inference_request_failure", model="via_narrow", reason="OTHER") == 1
        pending = [
            paced.metric("nv_inference_pending_request_count", model=m) for m in ("via_narrow", "narrow")
        ]
        assert pending == [0, 1]
        tasks = paced.get("/v2/npu/tasks").json()["tasks"]
        assert [[step["step"] for step in task["steps"]] for task in tasks] == [["narrow"], ["narrow"]]
        assert paced.metric("nv_gpu_utilization") > 0


@pytest.mark.parametrize(("held_ns", "queue_ns"), [(0, 60), (50, 10), (70, 0)])
def test_a_reply_that_is_held_to_keep_its_order_is_not_queueing(held_ns, queue_ns):
    counters = ModelCounters()
    counters.add(Result("ok", latency_ns=100, compute_ns=40, held_ns=held_ns, batch=1))
    assert (counters.latency_ns, counters.queue_ns) == (100, queue_ns)


def test_a_summary_forgets_after_two_windows():
    recent = RecentDurations()
    recent.add(100, 0)
    recent.add(7, WINDOW_S)
    assert [recent.bins(windows * WINDOW_S).quantile_ns(1) for windows in (1, 2, 3)] == [100, 7, None]
