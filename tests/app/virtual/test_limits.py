import asyncio
import json

import pytest

from npu_sim import SimConfig
from npu_sim.timing.costs import shared_costs
from prema_server.dataplane.service import DataPlane
from prema_server.errors import ConflictError, NotFoundError
from prema_server.models.registry import Registry
from prema_server.pacing.clock import JumpingClock
from prema_server.settings import ServerSettings
from prema_server.virtual import limits
from prema_server.virtual.run import VirtualRun
from prema_server.virtual.schemas import NewRun
from prema_server.virtual.table import RunTable


def body(*times_s):
    return json.dumps({"requests": [{"arrival_s": time, "model": "m"} for time in times_s]}).encode()


def test_an_abandoned_run_expires_and_one_in_use_does_not(assorted_models):
    async def scenario():
        now_s = 0
        plane = DataPlane(ServerSettings(SimConfig()), Registry(assorted_models), JumpingClock())
        runs, prices = RunTable(plane, lambda: now_s), shared_costs.cache_info()
        runs.create(NewRun(id="used"))
        runs.create(NewRun(id="abandoned", config={"hardware": {"array_height": 77}}))
        await runs.call("abandoned", "chunk", 0, body(0))
        assert shared_costs.cache_info() == prices
        now_s += limits.EXPIRY_S
        runs.info("used")
        now_s += 1
        assert [run.id for run in runs.list_runs()] == ["used"]
        with pytest.raises(NotFoundError):
            await runs.call("abandoned", "finish", 0)
        runs.close()

    asyncio.run(scenario())


def test_a_full_run_refuses_arrivals_and_still_gives_every_page(assorted_models, monkeypatch):
    monkeypatch.setattr(limits, "MAX_HELD_REQUESTS", 6)
    monkeypatch.setattr(limits, "PAGE_ROWS", 2)
    run = VirtualRun(SimConfig("fcfs"), 0, assorted_models.get)
    run.chunk(0, body(0, 0, 0, 0, 0))
    with pytest.raises(ConflictError, match="at most 6 unfinished"):
        run.chunk(1, body(0, 0))
    replies = [run.chunk(1, body(9)), run.finish(1), run.finish(0)]
    pages = [
        ([r["row"] for r in each["results"]], each.get("next_page")) for each in map(json.loads, replies)
    ]
    assert pages == [([0, 1], None), ([4, 5], None), ([2, 3], 1)]


def test_only_the_latest_answers_are_kept(assorted_models, monkeypatch):
    monkeypatch.setattr(limits, "KEPT_ANSWER_BYTES", 500)
    run = VirtualRun(SimConfig(), 0, assorted_models.get)
    answers = [run.chunk(number, body(number)) for number in range(20)]
    assert run.chunk(18, body(18)) == answers[18]
    with pytest.raises(ConflictError, match="answer is gone"):
        run.chunk(0, body(0))
