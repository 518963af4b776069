"""The timed scenarios recorded from tritonserver 2.51, in virtual time. Each test names its rows.

Rows about the wire, such as the order on a gRPC stream, are tested against a server in `tests/app`.
"""

from collections import Counter

import pytest

from npu_sim import Engine, Request, SequenceMark, SimConfig, load_models
from tests.pipelines import write_overlay

MS = 1_000_000


@pytest.fixture(scope="module")
def models(shared_data, tmp_path_factory):
    recorded = shared_data / "triton" / "pipelines"
    return load_models(
        recorded / "repository", overlays=[write_overlay(recorded, tmp_path_factory.mktemp("overlay"))]
    )


class Scenario:
    """Sends named requests, and then tells when and how each ended."""

    def __init__(self, models):
        self.models, self.jobs, self.steps, self.responses, self.spans = models, {}, [], [], []
        self.engine = Engine(
            SimConfig("triton"),
            on_span=self.spans.append,
            on_step=self.steps.append,
            on_response=lambda job: self.responses.append((job.tag, self.ms(self.engine.now_cycle))),
        )

    def ms(self, cycle):
        return round(self.engine.config.hardware.cycles_to_ns(cycle) / MS)

    def send(self, name, model, at_ms, **more):
        request = Request(self.models[model], round(at_ms * MS), tag=name, **more)
        self.jobs[name] = self.engine.accept(request)

    def each(self, model, apart_ms, names):
        for index, name in enumerate(names):
            self.send(name, model, index * apart_ms)

    def mark(self, model, name, at_ms, **more):
        """A name such as `1s`, `1m`, `4se` or `1m-again` is a sequence and its flags."""
        flags = name.split("-")[0][1:]
        self.send(name, model, at_ms, sequence=SequenceMark(name[0], "s" in flags, "e" in flags), **more)

    def ends(self):
        """By name: the millisecond of a success, or else the status with it."""
        self.engine.finish()
        assert self.engine.unfinished == 0
        return {
            name: self.ms(job.finish_cycle) if job.status == "ok" else (job.status, self.ms(job.finish_cycle))
            for name, job in self.jobs.items()
        }

    def result(self, name):
        return self.engine.result(self.jobs[name])

    def batches(self):
        """The names that ran together, in the order that they started."""
        together = {}
        for name, job in self.jobs.items():
            if job.status == "ok":
                together.setdefault((job.start_cycle, job.instance), []).append(name)
        return [" ".join(names) for _, names in sorted(together.items())]


@pytest.fixture
def run(models):
    return Scenario(models)


def test_branches_run_together_e1(run):
    run.send("a", "diamond", 0)
    assert run.ends() == {"a": 500}
    result = run.result("a")
    starts = {step.name: step.arrival_ns // MS for step in result.steps}
    assert starts == {"first": 0, "left": 100, "right": 100, "join": 400}
    assert (result.compute_ns, result.queue_ns, result.isolated_ns) == (700 * MS, 0, 500 * MS)


def test_requests_overlap_in_a_chain_e2(run):
    run.each("chain", 20, "abc")
    assert run.ends() == {"a": 200, "b": 300, "c": 400}


def test_a_steps_full_queue_fails_the_request_at_once_e3_e4(run):
    run.each("via_narrow", 50, "abcd")
    assert run.ends() == {"a": 300, "b": 600, "c": ("rejected", 100), "d": ("rejected", 150)}
    assert run.result("c").reason == "in ensemble 'via_narrow', Exceeds maximum queue size"
    assert Counter((step.model, step.status) for step in run.steps) == {
        ("quick", "ok"): 4,
        ("narrow", "ok"): 2,
        ("narrow", "rejected"): 2,
    }


def test_a_full_queue_e5(run):
    run.each("narrow", 50, "abcd")
    assert run.ends() == {"a": 300, "b": 600, "c": ("rejected", 100), "d": ("rejected", 150)}


def test_a_steps_time_out_fails_the_request_e6(run):
    """Triton notices an expired request only when the instance comes free, at 300. Here it fires on time."""
    run.each("via_impatient", 40, "abc")
    assert run.ends() == {"a": 300, "b": ("timeout", 140), "c": ("timeout", 180)}
    assert run.result("b").reason == "in ensemble 'via_impatient', Request timeout expired"


def test_steps_get_the_requests_time_out_e7(run):
    run.send("a", "via_patient", 0)
    run.send("b", "via_patient", 40, timeout_ns=100 * MS)
    run.send("c", "via_patient", 80)
    assert run.ends() == {"a": 300, "b": ("timeout", 140), "c": 600}


def test_a_time_out_covers_each_queue_separately_e8(run):
    run.send("a", "slow_then_patient", 0, timeout_ns=100 * MS)
    assert run.ends() == {"a": 600}


def test_each_step_applies_its_own_levels_e9(run):
    for index, (name, priority) in enumerate(zip("abcdef", (0, 3, 99, 0, 2, 1), strict=True)):
        run.send(name, "via_levels", 40 * index, priority=priority)
    assert run.ends() == dict(zip("afcdeb", range(300, 1801, 300), strict=True))


def test_steps_batch_with_other_traffic_e10(run):
    run.send("a", "via_gather", 0)
    run.send("b", "gather", 40)
    run.send("c", "via_gather", 80, batch=2)
    ends = run.ends()
    assert len(set(ends.values())) == 1
    assert [step.batch_size for step in run.steps if step.model == "gather"] == [4, 4]
    assert ends["a"] == 400


def test_an_error_is_sent_while_other_branches_run_on_e11_e13(run):
    """The real server died of this one."""
    run.send("x", "narrow", 0)
    run.send("y", "narrow", 40)
    run.send("a", "narrow_fork", 120)
    assert run.ends() == {"x": 300, "y": 600, "a": ("rejected", 120)}
    assert sorted(step.status for step in run.steps) == ["ok", "rejected"]


@pytest.mark.parametrize(("at_ms", "started"), [(50, {"first"}), (200, {"first", "left", "right"})])
def test_a_cancelled_request_stops_between_steps_e12(run, at_ms, started):
    """As in later versions of Triton: 2.51 ran on to the end."""
    run.send("a", "diamond", 0)
    run.engine.cancel(run.jobs["a"], run.engine.config.hardware.ms_to_cycles(at_ms))
    assert run.ends() == {"a": ("cancelled", at_ms)}
    assert {step.model for step in run.steps} == started


def test_a_direct_sequence_keeps_its_slot_s1(run):
    for name, at_ms in {"1s": 0, "2s": 150, "3s": 300, "4se": 350, "3e": 400, "1m": 700, "1e": 1000}.items():
        run.mark("seq_direct", name, at_ms, priority=int(name == "4se"))
    run.mark("seq_direct", "2e", 1800)
    ends = run.ends()
    assert run.batches() == ["1s", "2s", "1m", "1e", "3s", "3e", "4se", "2e"]
    assert (ends["1e"], ends["4se"]) == (1100, 1400)
    assert Counter(run.result(name).batch_size for name in ends) == {1: 6, 2: 2}


def test_oldest_has_no_fillers_s2(run):
    sent = {"1s": 0, "2s": 150, "3s": 300, "4se": 450, "5se": 500, "1e": 1000, "2e": 1600, "3e": 1800}
    for name, at_ms in sent.items():
        run.mark("seq_oldest", name, at_ms, priority=int(name == "5se"))
    assert run.ends()["1e"] == 1100
    assert run.batches() == ["1s", "2s", "3s", "1e", "4se", "5se", "2e", "3e"]
    assert {run.result(name).batch_size for name in sent} == {1}


@pytest.mark.parametrize(
    ("model", "batches"),
    [
        ("seq_direct", ["As", "Am Bs", "Ae Bm", "Be Cs", "Cm", "Ce"]),
        ("seq_oldest", ["As", "Bs Cs", "Am Bm", "Ae Cm", "Be Ce"]),
    ],
)
def test_a_batch_holds_one_request_of_each_sequence_s3_s4(run, model, batches):
    for index, name in enumerate(sequence + flag for sequence in "ABC" for flag in "sme"):
        run.mark(model, name, index / 100)
    run.ends()
    assert run.batches() == batches


def test_a_time_out_applies_only_in_the_backlog_s5(run):
    sent = {"1s": 0, "2s": 150, "3s": 300, "3m": 350, "3e": 900, "1m": 1200, "1e": 1220, "2e": 1500}
    for name, at_ms in sent.items():
        run.mark("seq_direct", name, at_ms, timeout_ns={"3s": 200 * MS, "1e": MS}.get(name, 0))
    ends = run.ends()
    assert [ends[name] for name in ("3s", "3m", "3e", "1e")] == [
        ("timeout", 500),
        ("timeout", 500),
        ("error", 900),
        1400,
    ]
    assert run.result("3m").reason == "timeout of the corresponding sequence has been expired"
    assert "must specify the START flag" in run.result("3e").reason


def test_an_idle_sequence_frees_its_slot_s6(run):
    for name, at_ms in {"1s": 0, "2s": 100, "3se": 150, "1m": 1600, "2m": 3500}.items():
        run.mark("seq_default", name, at_ms)
    assert run.ends() == {"1s": 100, "2s": 1100, "3se": 1200, "1m": ("error", 1600), "2m": ("error", 3500)}


@pytest.mark.parametrize("last_ms", [2000, 2200])
def test_the_idle_clock_runs_in_the_backlog_s7(run, last_ms):
    for name, at_ms in {"1s": 0, "2s": 100, "1m": 600, "1m-again": 1200, "1e": 1800, "2e": last_ms}.items():
        run.mark("seq_default", name, at_ms)
    ends = run.ends()
    assert (ends["2s"], ends["2e"]) == (2000, ("error", last_ms))


def test_an_id_is_forgotten_once_its_end_is_queued_s8(run):
    for name, at_ms in {"1s": 0, "1e": 25, "1m": 50}.items():
        run.mark("seq_direct", name, at_ms)
    assert run.ends() == {"1s": 100, "1e": 200, "1m": ("error", 50)}


def test_what_a_sequence_must_give_s9(run):
    run.send("no id", "seq_direct", 0)
    run.mark("seq_direct", "1m", 0)
    run.mark("seq_direct", "2se", 0, batch=2)
    run.mark("seq_direct", "3se", 0)
    run.mark("quick", "4s", 0)
    ends = run.ends()
    assert "non-zero or non-empty correlation ID" in run.result("no id").reason
    assert "START flag" in run.result("1m").reason
    assert "batch-size 1" in run.result("2se").reason
    assert (ends["3se"], ends["4s"]) == (100, 0)


def test_each_response_leaves_at_its_own_time_d2_d4_d7(run):
    run.each("talker", 30, "ab")
    assert run.ends() == {"a": 300, "b": 600}
    assert run.responses == [("a", 100), ("a", 200), ("a", 300), ("b", 400), ("b", 500), ("b", 600)]
    assert (run.result("b").responses, run.result("b").first_response_ns) == (3, 370 * MS)


def test_a_request_may_have_no_response_d5(run):
    run.send("a", "talker_mute", 0)
    assert (run.ends(), run.responses) == ({"a": 100}, [])


def test_models_responses_interleave_d9(run):
    run.send("a", "talker", 0)
    run.send("b", "talker_once", 50)
    run.ends()
    assert run.responses == [("a", 100), ("b", 150), ("a", 200), ("a", 300)]


def test_a_plain_step_runs_once_for_each_response_before_it_d12(run):
    run.send("a", "via_talker", 0)
    assert run.ends() == {"a": 300}
    assert run.responses == [("a", 100), ("a", 200), ("a", 300)]
    assert sorted(Counter(step.model for step in run.steps).values()) == [1, 3]


@pytest.mark.parametrize(("model", "instances"), [("three", 3), ("groups", 2)])
def test_each_instance_runs_one_batch_i1_i2(run, model, instances):
    run.each(model, 0, range(2 * instances))
    assert Counter(run.ends().values()) == {300: instances, 600: instances}


@pytest.mark.parametrize(
    ("model", "batches"),
    [("three_queue_single", ["0", "1", "2", "3"]), ("three_queue", ["0", "1", "2", "3 4"])],
)
def test_instances_share_one_queue_i3_i4(run, model, batches):
    run.each(model, 20, "0123456789")
    ends = run.ends()
    assert run.batches() == batches
    assert ends["9"] == ("rejected", 180)


def test_the_first_instance_to_come_free_takes_the_batch_i6(run):
    run.each("three_unordered", 10, "abcdefghi")
    ends = run.ends()
    assert run.batches() == ["a", "b", "c", "d e f g", "h i"]
    assert (ends["i"], ends["d"]) == (310, 500)


def test_models_run_at_the_same_time_i7(run):
    run.send("a", "right", 0)
    run.send("b", "levels", 0)
    assert run.ends() == {"a": 300, "b": 300}


@pytest.mark.parametrize(
    ("model", "ends"), [("three_unordered", (400, 240, 180)), ("three_ordered", (400,) * 3)]
)
def test_preserve_ordering_holds_replies_and_not_executions_i8_i9(run, model, ends):
    for name, at_ms, batch in (("a", 0, 4), ("b", 40, 2), ("c", 80, 1)):
        run.send(name, model, at_ms, batch=batch)
    assert tuple(run.ends().values()) == ends
    assert [run.result(name).queue_ns for name in "abc"] == [0, 0, 0]


def test_priority_is_strict_and_never_preempts_i12(run):
    for index, (name, priority) in enumerate(zip("abcd", (3, 3, 3, 1), strict=True)):
        run.send(name, "levels", 40 * index, priority=priority)
    assert run.ends() == {"a": 300, "d": 600, "b": 900, "c": 1200}


def send_lengths(run, model):
    tensor = run.models[model].inputs[0].name
    for length in range(1, 9):
        run.send(str(length), model, 10 * (length - 1), shapes={tensor: (1, length)})
    return run.ends()


def test_a_ragged_batch_takes_unequal_shapes_o1(run):
    assert set(send_lengths(run, "ragged").values()) == {170}
    assert run.batches() == ["1 2 3 4 5 6 7 8"]


def test_another_shape_closes_a_batch_at_once_o2(run):
    assert send_lengths(run, "not_ragged")["1"] == 110
    assert run.batches() == list("12345678")
