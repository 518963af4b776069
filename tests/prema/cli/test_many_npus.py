import csv
import json

import httpx

from prema.testing import ServerProcess


def rows(path, *names):
    return [[row[name] for name in names] for row in csv.DictReader(path.read_text().splitlines())]


def test_live_virtual_and_offline_agree_and_show_each_npu(prema, tmp_path):
    scheduler = ("--policy", "prema-plus", "--npus", 3, "--admission-control")
    prema("generate", "--out", "t.csv", "--requests", 300, "--arrivals", "bursty", "--load", 2, "--npus", 3)
    with ServerProcess(*scheduler) as server:
        prema("replay", "t.csv", "--url", server.url, "--out", "live")
        metrics = httpx.get(f"{server.url}/metrics").text
        prema("replay", "live/requests.csv", "--url", server.url, "--clock", "virtual", "--out", "virtual")
    prema("simulate", "live/requests.csv", *scheduler, "--out", "offline", "--timeline")
    live, virtual, offline = (
        rows(tmp_path / name / "requests.csv", "status", "npu", "latency_ms")
        for name in ("live", "virtual", "offline")
    )
    assert live == virtual == offline
    assert {(status, npu) for status, npu, _ in live} == {
        ("ok", "0"),
        ("ok", "1"),
        ("ok", "2"),
        ("rejected", ""),
    }
    assert sum(line.startswith("nv_gpu_utilization") for line in metrics.splitlines()) == 3
    events = json.loads((tmp_path / "offline" / "timeline.json").read_text())["traceEvents"]
    assert len({(event["pid"], event["tid"]) for event in events if event["ph"] == "X"}) == 3
