import csv
import re
from pathlib import Path

from prema.testing import ServerProcess


def test_batches_refusals_and_timeouts_are_the_same_live_and_offline(prema, tmp_path):
    manual = (Path(__file__).parents[3] / "docs" / "batching.md").read_text()
    folder = tmp_path / "models" / "mine"
    folder.mkdir(parents=True)
    (folder / "config.pbtxt").write_text(re.search(r"```protobuf\n(.*?)```", manual, re.DOTALL)[1])
    (folder / "npu.toml").write_text("latency_ms = { 1 = 20, 8 = 34 }")
    models = ("--model-repository", tmp_path / "models")
    prema(
        "generate",
        "--out",
        "t.csv",
        "--requests",
        400,
        "--rate",
        500,
        "--models",
        "mine",
        "--batches",
        "1,2",
        *models,
    )
    with ServerProcess(*models) as server:
        prema("replay", "t.csv", "--url", server.url, "--out", "live")
    prema("simulate", "live/requests.csv", *models, "--out", "again")
    live, again = (
        [
            (row["id"], row["status"], row["latency_ms"])
            for row in csv.DictReader(path.read_text().splitlines())
        ]
        for path in (tmp_path / "live" / "requests.csv", tmp_path / "again" / "requests.csv")
    )
    assert live == again
    assert {status for _, status, _ in live} == {"ok", "rejected", "timeout"}
