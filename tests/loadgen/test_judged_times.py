"""Which stretch of time a requirement is judged over, and on which clock."""

from dataclasses import replace

import numpy as np
import pytest

from loadgen import read_trace, simulate
from npu_sim import SimConfig, load_models


@pytest.fixture
def run(tmp_path, example_repository):
    """Two requests of 10 ms that never meet, in a run of one second."""
    (tmp_path / "t.csv").write_text("arrival_ms,model,priority\n0,long,high\n990,long,low\n")
    return simulate(read_trace(tmp_path / "t.csv"), SimConfig("fcfs"), load_models(example_repository))


def measured(run, rule):
    [result] = run.requiring([rule]).summary["verdict"]["requirements"]
    return result["measured"]


@pytest.mark.parametrize(
    "rule", ["high.throughput<=5", "high.throughput>=5", "low.goodput<5", "low.goodput>5"]
)
def test_a_groups_rate_is_over_the_whole_run_whatever_the_sign(run, rule):
    assert measured(run, rule) == pytest.approx(1)


@pytest.mark.parametrize(
    ("speed", "lag_ms", "latency_ms"),
    [(1, 40, 50), (4, 40, 170), (0.25, 40, 20), (4, 10, 10)],
    ids=["real time", "faster", "slower", "not behind"],
)
def test_a_late_send_counts_as_latency_on_the_traces_clock(run, speed, lag_ms, latency_ms):
    """Lag is wall time, each millisecond of which is `speed` of the trace's. Up to 10 ms is forgiven."""
    lag_ns = np.array([0, lag_ms * 10**6])
    live = replace(
        run,
        config=run.config | {"speed": speed, "server_speed": speed},
        columns=run.columns | {"send_lag_ns": lag_ns, "wall_latency_ns": lag_ns + round(10**7 / speed)},
    )
    assert measured(live, "low.max<=1s") == pytest.approx(latency_ms)
    assert measured(live, "high.max<=1s") == pytest.approx(10)
