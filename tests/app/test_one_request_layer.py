"""Offline, virtual and live runs go through one request layer, so they agree."""

import asyncio
from collections import Counter

import orjson
import pytest

from loadgen import Mix, ReplayOptions, TraceOptions, read_run, read_trace, replay, simulate
from npu_sim import Engine, InputError, Request, SimConfig, load_hardware, load_models
from npu_sim.models.model import FixedLatency, Model
from npu_sim.programs.base import Program
from npu_sim.programs.builtin import PROGRAMS
from prema_server.pacing.clock import JumpingClock
from prema_server.pacing.live import LiveEngine
from prema_server.virtual.run import VirtualRun
from tests.app.dataplane.test_service import begin, make_plane
from tests.app.serving import serving, write_model

MS = 700_000
LEVELS = {"five": (5, 4), "two": (2, 1), "one": (1, 1), "ten": (10, 10)}
FIRST, SECOND = Model("first", FixedLatency(((1, 3.0),))), Model("second", FixedLatency(((1, 2.0),)))
PAIR = Model("pair", FixedLatency(((1, 5.0),)), program="two steps")


@pytest.fixture
def trace_of(tmp_path):
    def trace_of(text, **options):
        (tmp_path / "trace.csv").write_text(text)
        return read_trace(tmp_path / "trace.csv", TraceOptions(**options))

    return trace_of


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    root = tmp_path_factory.mktemp("levels")
    for name, (levels, default) in LEVELS.items():
        queue = f"dynamic_batching {{ priority_levels: {levels} default_priority_level: {default} }}"
        write_model(root, name, queue, max_batch_size=1)
    write_model(root, "gathering", "dynamic_batching { max_queue_delay_microseconds: 50000 }", dims=(-1,))
    return root


@pytest.fixture(scope="module")
def served(repository):
    with serving(repository, "--builtin-models", "--seed=5", "--policy=hpf", "--sla-factor=1.5") as http:
        yield http


def counted(http, key="requests"):
    return Counter(
        {name: group[key] for name, group in http.get("/v2/npu/sla").json()["by_priority"].items()}
    )


@pytest.fixture
def steps(monkeypatch):
    """Adds a program, and changes nothing else. Gives the steps as they end."""
    ended = []

    class TwoSteps(Program):
        def submit(self, job, now):
            self.dispatcher.start_step(job, self.dispatcher.costs.work(FIRST), now)

        def step_ended(self, job, step, now):
            ended.append((step.model, step.npu, step.start_cycle, step.finish_cycle))
            if step.model == "first":
                self.dispatcher.start_step(job, self.dispatcher.costs.work(SECOND), now)
            else:
                self.dispatcher.end(job, "ok", now)

        def cancel(self, job, now):
            raise AssertionError("nobody cancels here")

    monkeypatch.setitem(PROGRAMS, "two steps", TwoSteps)
    return ended


def offline_latency_ns(config, trace_of):
    return simulate(trace_of("arrival_s,model\n0,pair\n"), config, {"pair": PAIR}).columns["latency_ns"][0]


def virtual_latency_ns(config, _trace_of):
    run = VirtualRun(config, 0, lambda name: PAIR)
    run.chunk(0, b'{"requests": [{"arrival_s": 0, "model": "pair"}]}')
    return orjson.loads(run.finish(0))["results"][0]["latency_ns"]


def live_latency_ns(config, _trace_of):
    async def ask():
        return (await LiveEngine(config, JumpingClock()).submit(Request(PAIR, 0)).ended).latency_ns

    return asyncio.run(ask())


@pytest.mark.parametrize("latency_ns", [offline_latency_ns, virtual_latency_ns, live_latency_ns])
def test_a_second_step_starts_on_another_npu_at_the_cycle_when_the_first_ends(steps, trace_of, latency_ns):
    assert latency_ns(SimConfig(npus=2, router="round-robin"), trace_of) == 5_000_000
    start = steps[0][2]
    assert steps == [("first", 0, start, start + 3 * MS), ("second", 1, start + 3 * MS, start + 5 * MS)]


def test_a_step_is_routed_after_every_completion_of_its_cycle(steps):
    engine = Engine(SimConfig("fcfs", npus=2, router="fewest-requests"))
    for model in (PAIR, FIRST, SECOND):  # the first two end together, and the third waits on NPU 0
        engine.accept(Request(model, 0))
    engine.finish()
    assert steps[1] == ("second", 1, 3 * MS, 5 * MS)


@pytest.mark.parametrize("model", LEVELS)
def test_the_server_counts_priorities_as_the_report_does(served, trace_of, repository, model):
    priorities = ["high", *["medium"] * 2, *["low"] * 3, "", 1, LEVELS[model][0]]
    trace = trace_of("arrival_ms,model,priority\n" + "".join(f"0,{model},{each}\n" for each in priorities))
    before = counted(served)
    run = replay(trace, served.server.url)
    reported = Counter({name: group["requests"] for name, group in run.summary["by_priority"].items()})
    assert counted(served) - before == reported
    assert reported >= Counter(high=1, medium=2, low=3)
    again = simulate(run.trace, SimConfig("hpf"), load_models(repository))
    assert list(again.columns["latency_ns"]) == list(run.columns["latency_ns"])


def test_a_lower_name_never_outranks_a_higher_one(repository, trace_of):
    names = ("low", "medium", "high")
    rows = [f"0,{model},{name}\n" for name in names for model in LEVELS]
    run = simulate(
        trace_of("arrival_ms,model,priority\n" + "".join(rows)), SimConfig("hpf"), load_models(repository)
    )
    order = run.trace.priority[run.columns["latency_ns"].argsort()]
    assert list(order) == sorted(order)


def test_a_trace_can_name_any_level_and_a_saved_run_keeps_it(served, repository, trace_of, tmp_path):
    trace = trace_of("arrival_ms,model,priority\n0,five,5\n0,five,4\n0,five,3\n0,five,2\n0,five,\n")
    run = simulate(trace, SimConfig("hpf"), load_models(repository))
    assert list(run.columns["latency_ns"] / 1e6) == [20, 12, 8, 4, 16]
    run.write(tmp_path / "run")
    assert read_run(tmp_path / "run").trace.priorities() == [5, 4, 3, 2, 4]
    virtual = replay(trace, served.server.url, None, ReplayOptions(clock="virtual"))
    assert list(virtual.columns["latency_ns"]) == list(run.columns["latency_ns"])
    with pytest.raises(InputError, match=r"line 2, column 'priority'.*levels 1 to 5, not 6"):
        simulate(trace_of("arrival_ms,model,priority\n0,five,6\n"), None, load_models(repository))


def test_the_same_seed_draws_the_same_lengths_live_and_offline(served, trace_of):
    earlier = sum(counted(served).values())
    inputs = [{"name": "INPUT", "datatype": "INT32", "shape": [1, 20], "parameters": {"shape_only": True}}]
    replies = [served.post("/v2/models/translate-de/infer", json={"inputs": inputs}) for _ in range(8)]
    live = [reply.json()["parameters"]["output_length"] for reply in replies]
    trace = trace_of("arrival_s,model,input_length\n" + "0,translate-de,20\n" * (earlier + 8), seed=5)
    assert live == list(simulate(trace).trace.output_length[earlier:])
    assert len(set(live)) > 1


def test_the_server_judges_lateness_as_the_report_does(served, trace_of):
    before = counted(served, "sla_violations").total()
    run = replay(trace_of("arrival_ms,model\n" + "0,five\n" * 4), served.server.url)
    slowdowns = run.columns["latency_ns"] / run.columns["isolated_ns"]
    late = int((slowdowns > 1.5).sum())
    assert counted(served, "sla_violations").total() - before == late == (~run.outcomes.met_sla).sum()


@pytest.mark.parametrize(("sizes", "batch_sizes"), [((3, 3), [2, 2]), ((3, 4), [1, 1])])
def test_only_equal_shapes_are_batched_live(repository, sizes, batch_sizes):
    async def scenario():
        plane = make_plane({"gathering": load_models(repository)["gathering"]})
        inferences = [begin(plane, "gathering", [1, size]) for size in sizes]
        await asyncio.gather(*map(plane.wait, inferences))
        return [plane.result(each)["batch_size"] for each in inferences]

    assert asyncio.run(scenario()) == batch_sizes


def test_the_servers_default_sla_is_its_factor_times_the_isolated_time(assorted_models):
    async def scenario():
        plane = make_plane(assorted_models)
        await asyncio.gather(*[plane.wait(begin(plane, "m", [1, 4])) for _ in range(6)])
        return plane.statistics.sla_report()["by_priority"]["medium"]["sla_violations"]

    assert asyncio.run(scenario()) == 2  # of slowdowns 1 to 6, against 4


def test_options_given_to_read_trace_are_applied_once(trace_of):
    text = "arrival_s,model\n" + "".join(f"{second},alexnet\n" for second in range(10))
    options = {"load": 0.9, "start_s": 2}
    for given in (None, TraceOptions(**options), TraceOptions(seed=3)):
        run = simulate(trace_of(text, **options), options=given)
        assert len(run.trace) == 8
        assert run.columns["isolated_ns"].sum() / 1e9 / run.trace.span_s == pytest.approx(0.9)
    assert len(simulate(run.trace).trace) == 8
    late = simulate(trace_of(text), options=TraceOptions(map_model={"alexnet": "vgg16"}))
    assert "map_model is not used" in late.summary["notes"][0]


def test_plain_python_values_are_accepted_or_refused_clearly(trace_of):
    assert SimConfig(hardware="tpu-v1").hardware == load_hardware("tpu-v1")
    run = simulate(trace_of("arrival_s\n0\n1\n", mix=Mix(priorities={"High": 1})))
    assert run.trace.priorities() == ["high", "high"]
    engine = Engine()
    for mistake in (
        lambda: SimConfig(hardware="tpu-v0"),
        lambda: SimConfig(hardware=3),
        lambda: Mix(priorities={"urgent": 1}),
        lambda: Mix(models=["alexnet"]),
        lambda: Mix(batches={1: -1}),
        lambda: TraceOptions(mix={"high": 1}),
        lambda: engine.submit(engine.costs.work(FIRST), 10, timeout_cycles=-5),
        lambda: engine.submit(engine.costs.work(FIRST), 10, sla_cycles=-5),
        lambda: engine.accept(Request(FIRST, 0, timeout_ns=-1)),
        lambda: engine.accept(Request(FIRST, 0, priority="urgent")),
        lambda: engine.stall(1, 0, 5),
    ):
        with pytest.raises(InputError):
            mistake()
    assert (engine.next_id, engine.finish()) == (0, [])
