"""The engine's work and memory follow the requests in hand. These tests count; they do not time."""

import random
import sys
import weakref

import pytest

from npu_sim import Engine, SimConfig
from npu_sim.scheduling.policies.builtin import POLICIES
from tests.npu_sim.driving import MS, drive, fixed_work
from tests.npu_sim.reference import Request


class Tag:
    """Lives exactly as long as the job that carries it."""


def submit_tagged(engine, alive, *arguments, **options):
    alive.add(tag := Tag())
    return engine.submit(*arguments, tag=tag, **options)


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("mechanism", ["drain", "checkpoint", "kill"])
def test_nothing_is_held_once_work_has_ended(policy, mechanism):
    chance, alive = random.Random(1), weakref.WeakSet()
    works = [fixed_work(ms * MS, name=f"m{ms}", checkpoint_bytes=4096) for ms in (1, 3, 10)]
    engine = Engine(SimConfig(policy, mechanism))
    for _ in range(60):
        jobs = []
        for _ in range(chance.randint(1, 6)):
            arrival, timeout = engine.now_cycle + chance.randrange(MS), chance.choice([0, MS, 1000 * MS])
            work, priority = chance.choice(works), chance.randint(1, 3)
            jobs.append(submit_tagged(engine, alive, work, arrival, priority, timeout_cycles=timeout))
        for index in chance.sample(range(len(jobs)), chance.randint(0, len(jobs))):
            engine.cancel(jobs[index], engine.now_cycle)
        assert len(engine.finish()) == len(jobs)
        jobs.clear()
        assert not alive
        assert engine.next_event_cycle() is None


@pytest.mark.parametrize("policy", POLICIES)
def test_cancelled_requests_do_not_pile_up_behind_a_long_one(policy):
    engine, alive, work = Engine(SimConfig(policy, "drain")), weakref.WeakSet(), fixed_work(1000 * MS)
    engine.submit(work, 0)
    engine.submit(work, 0)
    for cycle in range(1, 500):
        engine.cancel(submit_tagged(engine, alive, work, cycle, 3, timeout_cycles=MS), cycle)
        engine.advance(cycle)
    assert len(alive) <= 4


def lines_run_per_request(config, count, scale):
    """Lines of Python, so that a scan shows even if it calls nothing."""
    works = [fixed_work(ms * MS * scale, name=f"m{ms}", checkpoint_bytes=4096) for ms in (1, 3, 10)]
    requests = [Request(works[n % 3], n * MS * scale // 3, 3 - n // 3 % 3) for n in range(count)]
    lines = 0

    def trace(_frame, event, _argument):
        nonlocal lines
        lines += event == "line"
        return trace

    earlier = sys.gettrace()
    sys.settrace(trace)
    try:
        drive(config, requests)
    finally:
        sys.settrace(earlier)
    return lines / count


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("mechanism", ["checkpoint", "dynamic-kill"])
def test_work_per_request_grows_with_neither_the_queue_nor_the_periods(policy, mechanism):
    config = SimConfig(policy, mechanism, max_wait_ms=10**12)  # a bound's turns are events in their own right
    small = lines_run_per_request(config, 90, scale=1)
    # A scan would cost 10 times as much.
    assert lines_run_per_request(config, 900, scale=1) < 1.5 * small
    assert lines_run_per_request(config, 90, scale=1000) < 1.5 * small
