"""The engine skips periods and never scans its queue, yet must match a scheduler that does both."""

from dataclasses import replace
from itertools import pairwise, product

from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from npu_sim import Hardware, PlainPrema, SimConfig
from npu_sim.models.catalog import builtin_models
from npu_sim.timing.costs import shared_costs
from tests.npu_sim.driving import MS, drive, fixed_work, outcomes
from tests.npu_sim.reference import Request, schedule

POLICIES = ("fcfs", "rrb", "hpf", "sjf", "token", "prema")
MECHANISMS = ("drain", "checkpoint", "kill", "dynamic", "dynamic-kill")
WEIGHTS = st.sampled_from([(1, 3, 9), (1, 2, 4), (0.1, 0.3, 0.7), (2, 3, 50)])


def seeded(examples):
    return settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )


def with_exits(random, request, span_cycles):
    """Gives some requests a time-out, and has some cancelled."""
    if random.random() < 0.25:
        request = request._replace(timeout_cycles=random.randint(1, span_cycles))
    if random.random() < 0.25:
        request = request._replace(cancel_cycle=request.arrival_cycle + random.randint(0, span_cycles))
    return request


@st.composite
def tiny_workloads(draw, exits=True, most_requests=9, gaps=(0, 1, 1, 2, 3, 5, 20)):
    """Everything takes a few cycles, so ties and events at one instant are the rule."""
    random = draw(st.randoms(use_true_random=True))
    hardware = Hardware(
        frequency_mhz=1,
        bandwidth_gb_s=0.001,  # a byte a cycle
        host_link_gb_s=0.0005,
        memory_latency_cycles=random.choice([0, 1]),
        memory_gb=random.choice([0, 4, 1000]) / 2**30,
    )
    config = SimConfig(hardware=hardware, period_ms=random.choice([2, 3, 5, 16]) / 1e3, weights=draw(WEIGHTS))
    requests, arrival = [], 0
    for _ in range(draw(st.integers(most_requests // 3, most_requests))):
        levels = random.choice([3, 3, 3, 1, 2, 5, 8])
        work = fixed_work(
            random.choice([1, 2, 3, 4, 6, 12, 30]),
            random.choice([None, random.randint(1, 20)]),
            name=random.choice("abc"),
            checkpoint_bytes=random.choice([0, 1, 3, 4]),
            levels=levels,
            hardware=hardware,
        )
        arrival += random.choice([*gaps, -arrival % config.period_cycles])
        request = Request(work, arrival, random.randint(1, levels))
        requests.append(with_exits(random, request, 15) if exits else request)
    return config, requests


@st.composite
def network_workloads(draw, exits=True):
    """Built-in networks: tiles to wait for, real contexts, and outputs longer or shorter than predicted."""
    random = draw(st.randoms(use_true_random=True))
    hardware = Hardware(bandwidth_gb_s=random.choice([358, 100]), memory_gb=random.choice([8, 0.001]))
    config = SimConfig(hardware=hardware, period_ms=random.choice([0.25, 0.25, 1]), weights=draw(WEIGHTS))
    costs = shared_costs(hardware, "analytical")
    requests, arrival = [], 0
    for _ in range(draw(st.integers(3, 7))):
        name = random.choice(["alexnet", "googlenet", "mobilenet", "sentiment", "translate-de", "speech"])
        work = costs.work(
            builtin_models()[name], random.choice([1, 4]), random.randint(1, 9), random.randint(1, 6)
        )
        if requests and random.random() < 0.3:
            # On a tile boundary of the request before, or in its last tile, if it started at once.
            before = requests[-1].work
            boundary = before.plan.next_stop(random.randrange(before.isolated_cycles))[0]
            arrival += random.choice([boundary, before.isolated_cycles - 1])
        else:
            arrival += random.choice(
                [random.randrange(MS), random.randrange(3000), -arrival % config.period_cycles]
            )
        request = Request(work, arrival, random.randint(1, 3))
        requests.append(with_exits(random, request, MS) if exits else request)
    return config, requests


def every_scheduler(config):
    return [replace(config, policy=name, mechanism=how) for name, how in product(POLICIES, MECHANISMS)]


def assert_equals_reference(base, requests):
    for config in every_scheduler(base):
        assert outcomes(drive(config, requests)[1]) == schedule(config, requests), config


@seeded(250)
@given(tiny_workloads())
def test_equals_the_reference_on_fixed_latencies(workload):
    assert_equals_reference(*workload)


@seeded(80)
@given(network_workloads())
def test_equals_the_reference_on_networks(workload):
    assert_equals_reference(*workload)


@seeded(80)
@given(
    tiny_workloads(most_requests=21, gaps=(0, 0, 1, 1, 2)),
    st.integers(2, 3),
    st.sampled_from(["round-robin", "fewest-requests", "least-work", "work-ahead"]),
)
def test_equals_the_reference_on_several_npus(workload, npus, router):
    base, requests = workload
    for config in every_scheduler(replace(base, npus=npus, router=router)):
        if router != "work-ahead" or config.policy not in ("token", "prema"):
            assert outcomes(drive(config, requests)[1]) == schedule(config, requests), config


@seeded(120)
@given(tiny_workloads(most_requests=15) | network_workloads())
def test_prema_equals_algorithm_2_as_printed(workload):
    base, requests = workload
    for mechanism in MECHANISMS:
        fast, plain = (replace(base, policy=policy, mechanism=mechanism) for policy in ("prema", PlainPrema))
        assert outcomes(drive(fast, requests)[1]) == outcomes(drive(plain, requests)[1]), mechanism


def cycles_with_work(jobs):
    total = covered = 0
    for job in sorted(jobs):
        total += max(job.finish_cycle - max(job.arrival_cycle, covered), 0)
        covered = max(covered, job.finish_cycle)
    return total


@seeded(60)
@given(tiny_workloads(exits=False) | network_workloads(exits=False))
def test_invariants(workload):
    base, requests = workload
    for config in every_scheduler(base):
        engine, jobs = drive(config, requests)
        assert sorted(job.id for job in jobs) == list(range(len(requests)))
        assert all(job.finish_cycle - job.arrival_cycle >= job.work.isolated_cycles for job in jobs)

        spells = []
        for job in jobs:
            assert job.start_cycle >= job.arrival_cycle
            spells += [(turn.recalled_cycle, turn.saved_cycle) for turn in job.turns or ()]
            spells.append((job.recalled_cycle, job.finish_cycle))
        assert all(first[1] <= second[0] for first, second in pairwise(sorted(spells)))
        busy_cycles = sum(end - start for start, end in spells)
        assert busy_cycles == cycles_with_work(jobs), "the NPU idled while work waited"

        usage, useful_cycles = engine.npus[0].usage, sum(job.work.isolated_cycles for job in jobs)
        assert busy_cycles == useful_cycles + usage.switch_cycles + usage.killed_cycles
        assert usage.executed_cycles == useful_cycles + usage.killed_cycles
        assert usage.checkpoints + usage.kills == sum(job.preemptions for job in jobs)


def event_by_event(engine, limit):
    ended = []
    while (cycle := engine.next_event_cycle()) is not None and cycle <= limit:
        for job in engine.advance(cycle):
            assert job.finish_cycle == cycle, "a server would have replied early or late"
            ended.append(job)
    return ended


def cycle_by_cycle(engine, limit):
    """Reads the task table too, which must change nothing."""
    ended = []
    while engine.now_cycle < limit and engine.task_table():
        ended += engine.advance(engine.now_cycle + 1)
    return ended


@seeded(25)
@given(tiny_workloads())
def test_results_do_not_depend_on_how_time_is_stepped(workload):
    base, requests = workload
    for config in every_scheduler(base):
        expected = outcomes(drive(config, requests)[1])
        for step in (event_by_event, cycle_by_cycle):
            assert outcomes(drive(config, requests, step)[1]) == expected
