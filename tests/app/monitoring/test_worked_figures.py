"""What monitoring reports of short schedules in virtual time. Each request needs 4 ms, and switches are free."""

import asyncio
from types import SimpleNamespace

import pytest
from prometheus_client.parser import text_string_to_metric_families

from npu_sim import SimConfig
from prema_server.dashboard.reading import reading
from prema_server.dataplane.service import DataPlane
from prema_server.http import prometheus
from prema_server.models.registry import Registry
from prema_server.pacing.clock import JumpingClock
from prema_server.settings import ServerSettings
from tests.app.dataplane.test_service import begin

HIGH, LOW = {"priority": 1}, {"priority": 3}


class Server:
    def __init__(self, models, mechanism="checkpoint", speed=1):
        self.clock = JumpingClock()
        settings = ServerSettings(SimConfig("hpf", mechanism), speed=speed)
        self.plane = DataPlane(settings, Registry(models), self.clock)
        self.metrics = prometheus.Metrics(self.plane)

    async def serve(self, *arrivals):
        """Each arrival is its time in ms and its parameters. Returns when all have ended."""
        endings = []
        for time_ms, parameters in arrivals:
            self.clock.reach(time_ms * 10**6, lambda: None)
            endings.append(begin(self.plane, "m", [1, 4], **parameters).ticket.ended)
        await asyncio.gather(*endings)

    def metric(self, name):
        families = text_string_to_metric_families(self.metrics.render().decode())
        [value] = [sample.value for family in families for sample in family.samples if sample.name == name]
        return value


@pytest.mark.parametrize("speed", [1, 2])
@pytest.mark.parametrize(("mechanism", "lost_ms"), [("kill", 3), ("checkpoint", 0)])
def test_a_kill_throws_away_the_work_done_and_a_checkpoint_does_not(
    assorted_models, mechanism, lost_ms, speed
):
    async def scenario():
        server = Server(assorted_models, mechanism, speed)
        await server.serve((0, LOW), (3, HIGH))
        names = ("killed_work", "context_switch", "npu_busy")
        return [server.metric(f"prema_{name}_seconds_total") for name in names]

    expected_ms = [lost_ms, 0, 8 + lost_ms]
    assert asyncio.run(scenario()) == pytest.approx([ms / 1e3 / speed for ms in expected_ms], abs=1e-8)


@pytest.mark.parametrize(("mechanism", "preemptions"), [("kill", 1), ("checkpoint", 1), ("drain", 0)])
def test_the_live_page_counts_preemptions_of_either_kind(assorted_models, mechanism, preemptions):
    async def scenario():
        server = Server(assorted_models, mechanism)
        await server.serve((0, LOW), (3, HIGH))
        return reading(server.plane, 0)["preemptions"]

    assert asyncio.run(scenario()) == preemptions


def test_utilisation_forgets_the_work_before_its_window(assorted_models, monkeypatch):
    wall = SimpleNamespace(now_s=0)
    monkeypatch.setattr(prometheus, "time", SimpleNamespace(perf_counter=lambda: wall.now_s))

    async def scenario():
        server, shares = Server(assorted_models), []
        for arrival_ms in (0, 16, 24):  # so busy for 4 ms of 4, then of 16, then of 8
            await server.serve((arrival_ms, LOW))
            wall.now_s += 1
            shares.append(server.metric("nv_gpu_utilization"))
        return shares

    assert asyncio.run(scenario()) == pytest.approx([1, 0.25, 0.5], abs=1e-5)


async def two_successes_and_a_time_out(models, speed=1):
    """Latencies of 4 and 7 ms, and a request that gives up after 1 ms."""
    server = Server(models, speed=speed)
    await server.serve((0, LOW), (1, LOW), (2, LOW | {"timeout_us": 1000}))
    return server.plane.statistics


def test_a_failure_is_a_violation_but_does_not_lower_the_means(assorted_models):
    low = asyncio.run(two_successes_and_a_time_out(assorted_models)).sla_report()["by_priority"]["low"]
    assert (low["requests"], low["ok"], low["sla_violation_rate"]) == (3, 2, 1 / 3)
    assert (low["antt"], low["latency_ms"]["mean"]) == pytest.approx(((4 / 4 + 7 / 4) / 2, 5.5))


@pytest.mark.parametrize("speed", [1, 4, 0.5])
def test_every_duration_in_the_statistics_is_on_the_wall_clock(assorted_models, speed):
    [model] = asyncio.run(two_successes_and_a_time_out(assorted_models, speed)).report("m")["model_stats"]
    expected_ms = {"success": 11, "queue": 3, "compute_infer": 8, "fail": 1}
    found_ms = {name: model["inference_stats"][name]["ns"] / 1e6 for name in expected_ms}
    assert found_ms == pytest.approx({name: ms / speed for name, ms in expected_ms.items()}, rel=1e-5)
