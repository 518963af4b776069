"""Schedules small enough to work out on paper. Both the engine and the reference must give them."""

import pytest

from npu_sim import Engine, Hardware, InputError, SimConfig
from tests.npu_sim.driving import MS, drive, fixed_work, outcomes
from tests.npu_sim.reference import Request, schedule

HIGH, MEDIUM, LOW = 1, 2, 3
LONG, MID, SHORT = (fixed_work(ms * MS, name=name) for name, ms in [("long", 10), ("mid", 4), ("short", 1)])
WORKLOADS = [
    [Request(LONG, 0, LOW), Request(SHORT, MS, LOW), Request(MID, 4 * MS, HIGH)],
    [Request(MID, 0, LOW), Request(LONG, 3 * MS, HIGH)],
    [Request(LONG, 0, HIGH), Request(SHORT, MS // 10, LOW), Request(MID, MS // 5, MEDIUM)],
]
LATENCIES_MS = {
    ("fcfs", "drain"): [[10, 10, 11], [4, 11], [10, 10.9, 14.8]],
    ("rrb", "drain"): [[10, 14, 10], [4, 11], [10, 14.9, 13.8]],
    ("hpf", "drain"): [[10, 14, 10], [4, 11], [10, 14.9, 13.8]],
    ("hpf", "checkpoint"): [[14, 14, 4], [14, 10], [10, 14.9, 13.8]],
    ("hpf", "kill"): [[18, 18, 4], [17, 10], [10, 14.9, 13.8]],
    ("token", "checkpoint"): [[15, 3, 4], [14, 10], [10, 10.9, 14.8]],
    ("sjf", "checkpoint"): [[15, 1, 4], [4, 11], [15, 1, 4.9]],
    ("prema", "checkpoint"): [[15, 1, 4], [14, 10], [11, 9.15, 14.8]],
    ("prema", "dynamic"): [[15, 1, 4], [4, 11], [11, 9.15, 14.8]],
    ("prema", "dynamic-kill"): [[18, 1, 4], [4, 11], [23.25, 9.15, 13.05]],
}


@pytest.fixture(params=["engine", "reference"])
def run(request):
    return schedule if request.param == "reference" else lambda *given: outcomes(drive(*given)[1])


@pytest.mark.parametrize(("policy", "mechanism"), LATENCIES_MS)
def test_worked_examples(run, policy, mechanism):
    for requests, expected in zip(WORKLOADS, LATENCIES_MS[policy, mechanism], strict=True):
        ended = zip(requests, run(SimConfig(policy, mechanism), requests), strict=True)
        assert [(end.finish_cycle - request.arrival_cycle) / MS for request, end in ended] == expected


@pytest.mark.parametrize(("memory_gb", "host_cycles"), [(8, 0), (0, 15_663)])
def test_a_context_costs_its_bytes_out_and_back_in(run, memory_gb, host_cycles):
    config = SimConfig("hpf", "checkpoint", hardware=Hardware(memory_gb=memory_gb))
    requests = [Request(fixed_work(10 * MS, checkpoint_bytes=358_000), 0, LOW), Request(SHORT, MS, HIGH)]
    transfer_cycles = 100 + 700  # the memory's latency, then a microsecond of its bandwidth
    finishes = [11 * MS + 2 * transfer_cycles + host_cycles, 2 * MS + transfer_cycles]
    assert [end.finish_cycle for end in run(config, requests)] == finishes


@pytest.mark.parametrize(("arrival_cycle", "preemptions"), [(6, 1), (7, 0)])
def test_algorithm_3_preempts_when_the_harms_are_equal(run, arrival_cycle, preemptions):
    """At cycle 6 they are 4 / 8 and 2 / 4."""
    requests = [Request(fixed_work(8), 0, LOW), Request(fixed_work(4), arrival_cycle, HIGH)]
    assert run(SimConfig("prema", "dynamic"), requests)[0].preemptions == preemptions


def test_round_robin_keeps_its_place_while_idle(run):
    requests = [Request(MID, 0), Request(LONG, 9 * MS), Request(SHORT, 9 * MS)]
    assert [end.start_cycle for end in run(SimConfig("rrb"), requests)] == [0, 10 * MS, 9 * MS]


def test_a_time_out_applies_only_until_the_request_starts(run):
    requests = [Request(MID, 0, LOW, MS), Request(SHORT, 0, LOW, 4 * MS), Request(SHORT, 0, LOW, 4 * MS + 1)]
    assert [end.status for end in run(SimConfig("fcfs"), requests)] == ["ok", "timeout", "ok"]


@pytest.mark.parametrize("levels", [2, 3, 5, 10])
def test_priority_levels_span_the_weights_geometrically(levels):
    expected = [9 ** ((levels - level) / (levels - 1)) for level in range(1, levels + 1)]
    assert SimConfig().level_weights(levels) == pytest.approx(expected)


def test_time_cannot_go_back():
    engine = Engine()
    engine.advance(10)
    with pytest.raises(InputError, match="give events in order"):
        engine.submit(SHORT, 9)


def test_the_task_table_shows_tokens_as_of_the_last_boundary():
    engine = Engine(SimConfig("fcfs"))
    engine.submit(LONG, 0, LOW)
    engine.submit(MID, 0, MEDIUM)
    engine.advance(2 * MS + 100)
    assert [(row.state, row.tokens) for row in engine.task_table()] == [("running", 1), ("waiting", 4.5)]


def test_spans_tell_where_the_time_went():
    spans = []
    engine = Engine(SimConfig("hpf", "checkpoint"), on_span=spans.append)
    engine.submit(fixed_work(10 * MS, checkpoint_bytes=358_000), 0, LOW)
    engine.submit(SHORT, MS, HIGH)
    engine.finish()
    assert [(span.kind, span.priority_name, span.end_cycle - span.start_cycle) for span in spans] == [
        ("run", "low", MS),
        ("switch", "low", 800),
        ("run", "high", MS),
        ("switch", "low", 800),
        ("run", "low", 9 * MS),
    ]
