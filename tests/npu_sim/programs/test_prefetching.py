"""Under `triton`, a batcher with a queue delay can sleep through arrivals."""

import pytest

from npu_sim import Engine, Request, SimConfig, load_models

MS = 1_000_000
DELAY = "max_queue_delay_microseconds: 20000"
ARRIVALS_MS = (0, 50, 100, 130, 160)


@pytest.fixture
def ends_ms(tmp_path):
    def ends_ms(arrivals_ms, batcher=DELAY, policy="triton", dims=4, cancel=None):
        (tmp_path / "m").mkdir()
        (tmp_path / "m/npu.toml").write_text("latency_ms = { 1 = 200, 8 = 200 }")
        (tmp_path / "m/config.pbtxt").write_text(
            f'backend: "python" max_batch_size: 8 dynamic_batching {{ {batcher} }}\n'
            f'input {{ name: "IN" data_type: TYPE_FP32 dims: [{dims}] }}\n'
            'output { name: "OUT" data_type: TYPE_FP32 dims: [4] }'
        )
        model, engine = load_models(tmp_path)["m"], Engine(SimConfig(policy))
        jobs = [engine.accept(Request(model, each * MS, input_length=4)) for each in arrivals_ms]
        if cancel is not None:
            engine.cancel(jobs[cancel], engine.now_cycle)
        engine.finish()
        pairs = zip(arrivals_ms, map(engine.result, jobs), strict=True)
        return [each + result.latency_ns / MS for each, result in pairs if result.status == "ok"]

    return ends_ms


def test_a_batch_starts_without_later_arrivals_as_on_tritonserver(ends_ms):
    # tritonserver 2.51 answered these at 228, 428, 629, 629 and 629 ms.
    assert ends_ms(ARRIVALS_MS) == [220, 420, 620, 620, 620]


@pytest.mark.parametrize(
    "change",
    [
        {"policy": "fcfs"},
        {"dims": -1},
        {"batcher": DELAY + " priority_levels: 2 default_priority_level: 1"},
        {"batcher": DELAY + " default_queue_policy { max_queue_size: 9 }"},
        {"batcher": DELAY + " default_queue_policy { allow_timeout_override: true }"},
    ],
)
def test_any_other_batcher_takes_all_that_wait(ends_ms, change):
    assert ends_ms(ARRIVALS_MS, **change) == [220, 420, 420, 420, 420]


def test_a_preferred_size_in_the_queue_wakes_it(ends_ms):
    assert ends_ms([0, 50, *range(100, 108)]) == [220, *[420] * 8, 620]


def test_overdue_batches_that_fit_run_together(ends_ms):
    ends = ends_ms([0, *range(50, 56)], DELAY + " preferred_batch_size: [3]")
    assert ends == [220, *[420] * 6]


def test_a_cancelled_batch_leaves_nobody_waiting(ends_ms):
    assert ends_ms([0, 50, 100], cancel=1) == [220, 420]
