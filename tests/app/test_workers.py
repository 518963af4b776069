"""Light work does not wait for a worker to start."""

import asyncio
import contextlib
import os

import pytest

from prema_server.workers.pool import Workers
from tests.app.serving import eventually

MIB = 2**20


@pytest.fixture
def done_in_place():
    with contextlib.closing(Workers()) as workers:
        yield lambda size_bytes: asyncio.run(workers.call(size_bytes, os.getpid)) == os.getpid()


def test_light_work_is_done_in_place_until_the_worker_is_ready(done_in_place):
    assert done_in_place(3 * MIB)
    eventually(lambda: not done_in_place(0))


def test_heavy_work_always_waits_for_its_worker(done_in_place):
    assert not done_in_place(5 * MIB)


def test_work_in_place_is_bounded(done_in_place, monkeypatch):
    monkeypatch.setattr("prema_server.workers.pool._Worker.prepare", lambda self, function: False)
    assert [done_in_place(4 * MIB) for _ in range(9)] == [True] * 8 + [False]
