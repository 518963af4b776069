import random

import pytest

from npu_sim import Engine, SimConfig, load_models
from npu_sim.models.model import FixedLatency, Model, QueueConfig, QueuePolicy

MS = 700_000
BLOCKER = Model("blocker", FixedLatency(((1, 10.0),)))


def batched(*preferred, delay_ms=0, max_batch_size=8, **queue):
    """A batch of n takes 3 + n ms."""
    config = QueueConfig(preferred_batch_sizes=preferred, max_queue_delay_us=1000 * delay_ms, **queue)
    return Model("m", FixedLatency(((1, 4.0), (2, 5.0))), max_batch_size=max_batch_size, queue=config)


class Bench:
    def __init__(self, model, policy="fcfs", mechanism="drain"):
        self.engine, self.model, self.jobs = Engine(SimConfig(policy, mechanism)), model, []

    def at(self, time_ms, *, model=None, batch=1, timeout_ms=0, **settings):
        work = self.engine.costs.work(model or self.model, batch)
        self.jobs.append(
            self.engine.submit(work, round(time_ms * MS), timeout_cycles=timeout_ms * MS, **settings)
        )
        return self

    def ends(self):
        self.engine.finish()
        return [
            job.finish_cycle / MS if job.status == "ok" else (job.status, job.finish_cycle / MS)
            for job in self.jobs
        ]


def test_batching_is_off_unless_configured():
    assert Bench(batched()).at(0).at(0).at(0).ends() == [4, 8, 12]


def test_with_no_delay_a_batch_is_whatever_gathered_while_the_npu_was_busy():
    bench = Bench(batched(8)).at(0).at(1).at(2).at(3)
    assert bench.ends() == [4, 10, 10, 10]
    assert [job.leads_batch for job in bench.jobs] == [True, True, False, False]


def test_the_oldest_waits_out_the_delay():
    assert Bench(batched(8, delay_ms=5)).at(0).at(2).at(20).ends() == [10, 10, 29]


def test_a_preferred_size_leaves_at_once_and_the_rest_wait():
    assert Bench(batched(2, 4, delay_ms=50)).at(0).at(1).ends() == [6, 6]
    assert Bench(batched(2, 4, delay_ms=50)).at(0).at(0).at(0).at(0).at(0).ends() == [7, 7, 7, 7, 54]


@pytest.mark.parametrize(("delay_ms", "ends"), [(2, [17] * 4), (0, [15, 15, 20, 20]), (50, [15, 15, 20, 20])])
def test_a_backlog_outgrows_the_preferred_size_only_once_its_delay_has_run_out(delay_ms, ends):
    assert (
        Bench(batched(2, delay_ms=delay_ms)).at(0, model=BLOCKER).at(1).at(1).at(1).at(1).ends()[1:] == ends
    )


def test_a_batch_that_cannot_grow_leaves_at_once():
    assert Bench(batched(8, delay_ms=50)).at(0, batch=5).at(1, batch=5).ends() == [9, 59]


def test_only_equal_shapes_are_batched():
    assert Bench(batched(8)).at(0, shape_key=1).at(0, shape_key=2).at(0, shape_key=1).ends() == [5, 9, 5]


def test_urgent_requests_fill_a_batch_first():
    bench = Bench(batched(2, max_batch_size=2)).at(0, model=BLOCKER).at(1, priority=3).at(2, priority=3)
    assert bench.at(3, priority=1).ends() == [10, 15, 19, 15]


def test_a_batch_has_its_most_urgent_members_priority_and_shares_its_preemptions():
    bench = Bench(batched(8), "hpf", "checkpoint").at(0, model=BLOCKER).at(1, priority=3).at(2, priority=1)
    assert bench.ends() == [15, 7, 7]
    bench = Bench(batched(8), "hpf", "checkpoint").at(0).at(0).at(1, model=BLOCKER, priority=1)
    assert bench.ends() == [15, 15, 11]
    assert [job.preemptions for job in bench.jobs] == [1, 1, 0]


def test_a_batch_of_sequences_runs_to_its_longest():
    translator = load_models()["translate-de"]
    model = Model(
        "t", translator.timing, lengths=translator.lengths, queue=QueueConfig(preferred_batch_sizes=(8,))
    )
    engine = Engine()
    jobs = [engine.submit(engine.costs.work(model, 1, 10, length), 0) for length in (5, 30)]
    engine.finish()
    assert {job.finish_cycle for job in jobs} == {engine.costs.work(model, 2, 10, 30).isolated_cycles}


@pytest.mark.parametrize("times_ms", [(0, 1, 2), (0, 0, 0)])
def test_a_full_queue_rejects_at_once(times_ms):
    bench = Bench(batched(default_policy=QueuePolicy(max_queue_size=1)))
    for time_ms in times_ms:
        bench.at(time_ms)
    assert bench.ends() == [4, 8, ("rejected", times_ms[2])]


@pytest.mark.parametrize(("per_level", "last"), [(True, 12), (False, ("rejected", 2))])
def test_queue_size_is_per_level_only_where_the_model_has_levels(per_level, last):
    model = batched(default_policy=QueuePolicy(max_queue_size=1), size_is_per_level=per_level)
    assert Bench(model).at(0).at(1).at(2, priority=1).ends() == [4, 8, last]


@pytest.mark.parametrize("preferred", [(), (8,)])
@pytest.mark.parametrize(
    ("policy", "asked_ms", "end"),
    [
        (QueuePolicy(), 2, ("timeout", 3)),
        (QueuePolicy(allow_timeout_override=False), 2, 14),
        (QueuePolicy(default_timeout_us=5000), 0, ("timeout", 6)),
        (QueuePolicy(default_timeout_us=5000), 2, ("timeout", 3)),
        (QueuePolicy(default_timeout_us=5000), 50, ("timeout", 6)),
        (QueuePolicy(default_timeout_us=9001), 0, 14),
    ],
)
def test_timeouts_fire_on_time_and_never_stop_running_work(preferred, policy, asked_ms, end):
    model = batched(*preferred, level_policies={2: policy})
    assert Bench(model).at(0, model=BLOCKER).at(1, timeout_ms=asked_ms).ends() == [10, end]


def test_delay_sends_an_expired_request_behind_its_level_but_no_further():
    bench = Bench(batched(default_policy=QueuePolicy(delay_on_timeout=True))).at(0, model=BLOCKER)
    assert bench.at(1, timeout_ms=2).at(2, priority=3).at(5).ends() == [10, 18, 22, 14]


def test_a_cancelled_member_shrinks_a_waiting_batch_but_not_a_running_one():
    bench = Bench(batched(8)).at(0, model=BLOCKER).at(1).at(1).at(1)
    bench.engine.cancel(bench.jobs[1], 2 * MS)
    bench.engine.cancel(bench.jobs[2], 11 * MS)
    assert bench.ends() == [10, ("cancelled", 2), ("cancelled", 11), 15]
    assert bench.jobs[3].leads_batch


def test_a_stall_delays_work_but_not_timeouts():
    bench = Bench(batched()).at(0).at(1, timeout_ms=5).at(1)
    bench.engine.stall(0, 2 * MS, 10 * MS)
    bench.engine.stall(0, 7 * MS, 10 * MS)
    assert bench.engine.npus[0].busy_cycles(7 * MS) == 2 * MS
    assert bench.ends() == [19, ("timeout", 6), 23]


@pytest.mark.parametrize("mechanism", ["drain", "dynamic", "kill"])
@pytest.mark.parametrize("policy", ["rrb", "hpf", "prema"])
@pytest.mark.parametrize("seed", range(3))
def test_under_overload_every_request_ends_once_however_time_is_stepped(seed, policy, mechanism):
    def run(stepped):
        draw, engine, ended, now = random.Random(seed), Engine(SimConfig(policy, mechanism)), [], 0
        limits = QueuePolicy(max_queue_size=9, default_timeout_us=30_000)
        delayed = {1: QueuePolicy(default_timeout_us=4000, delay_on_timeout=True)}
        models = [batched(2, 4, delay_ms=3, default_policy=limits, level_policies=delayed), BLOCKER]
        jobs = []
        for _ in range(400):
            now += draw.choice([0, 0, MS // 4, MS, 9 * MS])
            while stepped and (cycle := engine.next_event_cycle()) is not None and cycle <= now:
                ended += engine.advance(cycle)
            work = engine.costs.work(models[draw.random() < 0.1], draw.choice([1, 1, 3]))
            jobs.append(engine.submit(work, now, draw.randint(1, 3), shape_key=draw.random() < 0.2))
            if draw.random() < 0.1:
                engine.cancel(draw.choice(jobs[-8:]), now)
        ended += engine.finish()
        assert sorted(job.id for job in ended) == list(range(400))
        done = [job for job in jobs if job.status == "ok"]
        assert all(job.finish_cycle - job.arrival_cycle >= job.work.isolated_cycles for job in done)
        assert sum(job.leads_batch for job in done) == len({id(job.batch or job) for job in done}) < len(done)
        assert engine.next_event_cycle() is None
        return [(job.status, job.finish_cycle) for job in jobs]

    assert run(stepped=True) == run(stepped=False)


def admitted_ends_ms(count, sla_ms):
    queue = QueueConfig(preferred_batch_sizes=(8,))
    model = Model("m", FixedLatency(((1, 10.0), (8, 12.0))), max_batch_size=8, queue=queue)
    bench = Bench(model)
    bench.engine = Engine(SimConfig("fcfs", admission_control=True))
    for number in range(count):
        bench.at(number / 10, sla_cycles=sla_ms * MS)
    return bench.ends()


def test_admission_does_not_count_the_batch_that_a_request_would_join():
    assert admitted_ends_ms(9, sla_ms=23) == [10, *[22] * 8]


def test_admission_counts_the_full_batches_before_that_one():
    assert admitted_ends_ms(10, sla_ms=23)[-1] == ("rejected", 0.9)
    assert admitted_ends_ms(10, sla_ms=32)[-1] == 32


def test_a_batch_has_its_tightest_deadline():
    bench = Bench(batched(8), "edf").at(0, model=BLOCKER).at(1, sla_cycles=100 * MS).at(2, sla_cycles=20 * MS)
    assert bench.at(3, model=BLOCKER, sla_cycles=50 * MS).ends() == [10, 15, 15, 25]
