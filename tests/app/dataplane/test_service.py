import asyncio
import gc
import weakref

import pytest

from npu_sim.config import SimConfig
from npu_sim.scheduling.policies.builtin import POLICIES
from prema_server.dataplane.diagnostics import Diagnostics
from prema_server.dataplane.parameters import Parameters
from prema_server.dataplane.request import InferRequest, Input
from prema_server.dataplane.service import DataPlane
from prema_server.errors import BadRequestError, ServingError
from prema_server.http.prometheus import Metrics
from prema_server.models.registry import Registry
from prema_server.pacing.clock import JumpingClock
from prema_server.settings import ServerSettings
from tests.app.serving import write_model


def make_plane(models, **settings):
    config = SimConfig(policy="hpf", mechanism="checkpoint")
    return DataPlane(ServerSettings(config, **settings), Registry(models), JumpingClock())


def begin(plane, name, shape, **parameters):
    model = plane.registry.find(name)
    tensor = Input(model.inputs[0].name, model.inputs[0].datatype, shape)
    return plane.begin(model, InferRequest("", [tensor], [], Parameters(**parameters)))


def test_a_preempted_request_reports_its_pause(assorted_models):
    async def scenario():
        plane = make_plane(assorted_models)
        victim = begin(plane, "m", [1, 4], priority=3, sla_us=1000)
        begin(plane, "m", [1, 4], priority=3)  # a nanosecond later, by when the first has started
        urgent = begin(plane, "m", [1, 4], priority=1)
        await victim.ticket.ended
        assert victim.ticket.job.sla_cycles == plane.settings.config.hardware.ms_to_cycles(1)
        return plane.result(victim), plane.result(urgent)

    victim, urgent = asyncio.run(scenario())
    stopped_ns, _, _, resumed_ns = map(int, victim["pauses"].split(":"))
    assert victim["preemptions"] == 1
    assert resumed_ns - stopped_ns >= urgent["isolated_ns"]
    assert "pauses" not in urgent


def test_preemptions_are_counted_by_mechanism(assorted_models):
    async def scenario():
        plane = make_plane(assorted_models)
        for mechanism in ("checkpoint", "kill", "kill"):
            plane.switch_scheduler(None, mechanism)
            inferences = [begin(plane, "m", [1, 4], priority=level) for level in (3, 3, 1)]
            await asyncio.gather(*map(plane.wait, inferences))
        return Metrics(plane).render().decode()

    text = asyncio.run(scenario())
    assert 'prema_preemptions_total{mechanism="checkpoint",npu="0"} 1\n' in text
    assert 'prema_preemptions_total{mechanism="kill",npu="0"} 2\n' in text


@pytest.mark.parametrize("name", ["m", "batched"])
def test_an_unloaded_model_is_freed_once_its_work_is_done(tmp_path, name):
    write_model(
        tmp_path, name, "dynamic_batching { max_queue_delay_microseconds: 100 }" * (name == "batched")
    )
    settings = ServerSettings(SimConfig(), repositories=(tmp_path,), model_control_mode="explicit")

    async def scenario():
        plane = DataPlane(settings, Registry.open(settings), JumpingClock())
        await plane.registry.load(name)
        model = weakref.ref(plane.registry.find(name))
        inferences = [begin(plane, name, [1, 4]) for _ in range(3)]
        await plane.registry.unload(name)
        await asyncio.gather(*map(plane.wait, inferences))
        assert [inference.ticket.job.status for inference in inferences] == ["ok"] * 3
        return plane, model

    _plane, model = asyncio.run(scenario())
    gc.collect()
    assert model() is None


def test_the_seed_decides_drawn_output_lengths(assorted_models):
    async def lengths(seed):
        plane = make_plane(assorted_models, seed=seed)
        return [begin(plane, "translate-de", [1, 20]).ticket.job.work.output_length for _ in range(20)]

    assert asyncio.run(lengths(1)) == asyncio.run(lengths(1)) != asyncio.run(lengths(2))


@pytest.mark.parametrize("level", [-1, 2**32])
def test_a_log_level_that_grpc_could_not_report_is_refused(level):
    diagnostics = Diagnostics(Registry({}))
    with pytest.raises(BadRequestError, match="from 0 to 4294967295"):
        diagnostics.log_settings({"log_verbose_level": level})
    assert diagnostics.log_settings({})["log_verbose_level"] == 0


def test_a_policy_that_cannot_start_again_leaves_the_scheduler_as_it_was():
    class Once(POLICIES["fcfs"]):
        started = False

        def __init__(self, config):
            assert not Once.started, "only once"
            Once.started = True
            super().__init__(config)

    async def switch_there_and_back():
        config = SimConfig(Once)
        plane = DataPlane(ServerSettings(config), Registry({}), JumpingClock())
        plane.switch_scheduler("sjf", None)
        with pytest.raises(ServingError, match=r"not switched.*only once"):
            plane.switch_scheduler(config.policy_name, None)
        return plane.engine.config.policy

    assert asyncio.run(switch_there_and_back()) == "sjf"
