import json
import random
import re
import shutil
import subprocess

import httpx
import numpy as np
import pytest

from npu_sim.metrics import percentile
from prema_server.monitoring.sla import PriorityCounters
from tests.app.conftest import ODD_NAME
from tests.app.serving import eventually


def program(name):
    return shutil.which(name) or pytest.skip(f"{name} is not installed")


def test_tritons_names_exactly(http):
    text = http.get(http.server.metrics_url).text
    durations = ("request", "queue", "compute_input", "compute_infer", "compute_output")
    counters = {
        "request_success",
        "request_failure",
        "count",
        "exec_count",
        *(f"{d}_duration_us" for d in durations),
    }
    assert set(re.findall(r"^# TYPE nv_inference_(\w+) counter$", text, re.MULTILINE)) == counters
    assert set(re.findall(r"^nv_inference_(\w+)\{", text, re.MULTILINE)) == {
        *counters,
        "pending_request_count",
    }
    assert "_created" not in text


def test_a_request_moves_its_counters(http):
    def read():
        names = ("request_success", "request_duration_us", "queue_duration_us", "compute_infer_duration_us")
        low = http.get("/v2/npu/sla").json()["by_priority"]["low"]
        return np.array(
            [
                *(http.metric(f"nv_inference_{name}", model=ODD_NAME, version="1") for name in names),
                http.metric("prema_sla_violations_total", priority="low"),
                *(
                    http.metric("prema_request_latency_seconds_bucket", priority="low", le=le)
                    for le in ("0.0025", "0.005")
                ),
                low["requests"],
                low["sla_violations"],
            ]
        )

    before = read()
    http.infer(ODD_NAME, priority=3, sla_us=4000)
    http.infer(ODD_NAME, priority=3, sla_us=3999)
    assert list(read() - before) == [2, 8000, 0, 8000, 1, 0, 2, 2, 1]
    assert 0 < http.metric("nv_gpu_utilization") <= 1


def test_the_metrics_port_serves_nothing_else(http):
    assert http.get(http.server.metrics_url.replace("/metrics", "/v2")).status_code == 404


def test_percentiles_are_at_most_one_percent_high():
    draw, counters = random.Random(0), PriorityCounters()
    assert set(counters.report()["latency_ms"].values()) == {None}
    latencies_ns = sorted(int(draw.lognormvariate(15, 2)) for _ in range(5000))
    for latency_ns in latencies_ns:
        counters.add_success(latency_ns, 1.0, late=False)
    reported = counters.report()["latency_ms"]
    assert reported["max"] == latencies_ns[-1] / 1e6
    for percent in (50, 95, 99):
        assert 1 <= reported[f"p{percent}"] / (percentile(latencies_ns, percent) / 1e6) < 1.01


def test_promtool_objects_only_to_tritons_names(http):
    command = [program("promtool"), "check", "metrics"]
    done = subprocess.run(command, input=http.get("/metrics").text, capture_output=True, text=True)
    assert done.returncode in (0, 3), done.stderr  # 3 is lint, and 1 a failure to parse
    assert all(line.startswith("nv_") for line in done.stderr.splitlines()), done.stderr


def test_prometheus_scrapes_it(http, tmp_path):
    target = httpx.URL(http.server.metrics_url).netloc.decode()
    job = {"job_name": "prema", "scrape_interval": "200ms", "static_configs": [{"targets": [target]}]}
    (tmp_path / "prometheus.yml").write_text(json.dumps({"scrape_configs": [job]}))
    http.infer(ODD_NAME)
    log = tmp_path / "log"
    command = [
        program("prometheus"),
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=data",
        "--web.listen-address=127.0.0.1:0",
    ]
    with log.open("w") as output, subprocess.Popen(command, cwd=tmp_path, stderr=output) as process:
        try:
            address = eventually(lambda: re.search(r'"Listening on".* address=(\S+)', log.read_text()))[1]

            def scraped():
                reply = http.get(
                    f"http://{address}/api/v1/query", params={"query": "nv_inference_request_success"}
                )
                return reply.is_success and reply.json()["data"]["result"]

            values = {row["metric"]["model"]: float(row["value"][1]) for row in eventually(scraped, 60)}
        finally:
            process.kill()
    assert values[ODD_NAME] == http.metric("nv_inference_request_success", model=ODD_NAME) > 0
