"""Pacing, on a wall clock that moves only when told to."""

import asyncio
import random

import pytest

from npu_sim import Request, SimConfig
from npu_sim.engine import Engine
from npu_sim.models.catalog import builtin_models
from prema_server.errors import ServingError
from prema_server.pacing.alarm import LoopAlarm, best_alarm
from prema_server.pacing.clock import JumpingClock, PacedClock
from prema_server.pacing.live import LiveEngine

CONFIG = SimConfig()
HARDWARE = CONFIG.hardware


class FakeWall:
    """Both the wall clock and its alarm."""

    def __init__(self):
        self.now_ns = 0
        self.due_ns = None

    def set(self, wait_ns, ring):
        self.due_ns, self.ring = self.now_ns + wait_ns, ring

    async def move_to(self, wall_ns):
        await asyncio.sleep(0)
        while self.due_ns is not None and self.due_ns <= wall_ns:
            self.now_ns, self.due_ns = self.due_ns, None
            self.ring()
        self.now_ns = wall_ns


def paced(speed=1.0):
    wall = FakeWall()
    return wall, LiveEngine(CONFIG, PacedClock(speed, wall, lambda: wall.now_ns))


def request(**asked):
    return Request(builtin_models()["googlenet"], 0, **asked)


@pytest.mark.parametrize("speed", [0.1, 1.0, 7.5])
def test_a_job_ends_at_its_time_even_if_the_alarm_is_early(speed):
    async def scenario():
        wall, npu = paced(speed)
        await wall.move_to(10**9)
        ticket = npu.submit(request())
        due_ns = 10**9 + round(HARDWARE.cycles_to_ns(ticket.job.work.isolated_cycles) / speed)
        await wall.move_to(due_ns - 100)
        wall.ring()
        assert not ticket.ended.done()
        await wall.move_to(due_ns + 100)
        assert ticket.ended.done()

    asyncio.run(scenario())


@pytest.mark.parametrize("jumping", [False, True])
def test_live_arrivals_give_the_same_latencies_offline(jumping):
    async def scenario():
        wall, npu = (FakeWall(), LiveEngine(CONFIG, JumpingClock())) if jumping else paced()
        draw = random.Random(1)
        sent = []
        for _ in range(300):
            if draw.random() < 0.6:
                await wall.move_to(wall.now_ns + draw.choice([0, 1, draw.randrange(3 * 10**7)]))
            if draw.random() < 0.2:
                npu.present_engine().task_table(10)
            sent.append(npu.submit(request(batch=draw.choice([1, 4, 16]), priority=draw.randint(1, 3))))
        await wall.move_to(10**12)
        return sent

    tickets = asyncio.run(scenario())
    arrivals_ns = [ticket.arrival_ns for ticket in tickets]
    assert arrivals_ns == sorted(set(arrivals_ns))
    engine = Engine(CONFIG)
    offline = [
        engine.submit(job.work, HARDWARE.ns_to_cycles(arrival_ns), priority=job.priority)
        for job, arrival_ns, *_ in tickets
    ]
    engine.advance(10**15)
    assert any(job.preemptions for job in offline)
    assert [job.finish_cycle for job in offline] == [t.job.finish_cycle for t in tickets]


def test_at_full_speed_requests_of_one_turn_queue_together():
    async def scenario():
        npu = LiveEngine(CONFIG, JumpingClock())
        first, second = npu.submit(request()), npu.submit(request())
        await second.ended
        assert second.job.start_cycle >= first.job.finish_cycle > second.job.arrival_cycle
        third = npu.submit(request())
        await third.ended
        assert third.job.start_cycle == third.job.arrival_cycle >= second.job.finish_cycle

    asyncio.run(scenario())


def test_a_scheduler_that_raises_leaves_nobody_waiting(monkeypatch):
    async def scenario():
        npu = LiveEngine(CONFIG, JumpingClock())
        ticket = npu.submit(request())
        with monkeypatch.context() as patch:
            patch.setattr(Engine, "advance", lambda *_: 1 / 0)
            with pytest.raises(ServingError, match="division by zero"):
                await ticket.ended
        ticket = npu.submit(request())
        await ticket.ended
        assert ticket.job.status == "ok"

    asyncio.run(scenario())


@pytest.mark.parametrize("make_alarm", [best_alarm, LoopAlarm])
def test_a_real_alarm_rings_for_its_latest_setting(make_alarm):
    async def scenario():
        alarm, rung = make_alarm(), asyncio.Queue()
        alarm.set(1, lambda: rung.put_nowait("replaced"))
        alarm.set(10**30, lambda: rung.put_nowait("replaced"))
        alarm.set(1000, lambda: rung.put_nowait("latest"))
        assert await asyncio.wait_for(rung.get(), 10) == "latest"
        alarm.close()

    asyncio.run(scenario())
