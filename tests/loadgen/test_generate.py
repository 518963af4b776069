import numpy as np
import pytest

from loadgen import Mix, TraceOptions, read_trace
from loadgen.runs.simulate import simulate_workload
from loadgen.traces.generate import Arrivals, generate_workload
from loadgen.traces.sources import LocalModels
from npu_sim import InputError, SimConfig, load_models

MODELS = load_models()
CNNS = Mix({"alexnet": 3, "vgg16": 1}, {1: 1, 3: 9}, {1: 1, 8: 1})


def generated(requests=40_000, load=None, **arrivals):
    return generate_workload(
        requests, Arrivals(**arrivals), LocalModels(MODELS, SimConfig()), TraceOptions(1, load, CNNS)
    )


@pytest.mark.parametrize(
    ("kind", "asked", "cv"), [("poisson", None, 1), ("constant", None, 0), ("bursty", 4, 4)]
)
def test_gaps_have_the_rate_and_variation_asked_for(kind, asked, cv):
    gaps_s = np.diff(generated(kind=kind, rate_rps=50, cv=asked).trace.arrival_ns) / 1e9
    assert 1 / gaps_s.mean() == pytest.approx(50, rel=0.06)
    assert gaps_s.std() / gaps_s.mean() == pytest.approx(cv, rel=0.06, abs=1e-6)


def test_ramps_and_spikes_keep_the_mean_rate():
    def counts(kind):
        trace = generated(kind=kind, rate_rps=100, cv=0, peak=4).trace
        assert trace.span_s == pytest.approx(399.99)
        return np.histogram(trace.arrival_ns, 20)[0]

    assert counts("ramp") == pytest.approx((1 + 3 * (np.arange(20) + 0.5) / 20) * 800, rel=0.01)
    assert counts("spike") == pytest.approx(np.array([1] * 9 + [4, 4] + [1] * 9) * 40_000 / 26, rel=0.01)


def test_mixes_are_weighted_and_load_is_met():
    workload = generated(load=0.7)
    trace = workload.trace
    assert [(trace.model == 0).mean(), (trace.priority == 1).mean()] == pytest.approx([0.75, 0.1], abs=0.01)
    assert set(trace.batch) == {1, 8}
    assert workload.offered_load(1) == pytest.approx(0.7)


def test_the_papers_workloads_keep_to_their_windows_and_never_meet():
    workload = generated(400, kind="paper")
    arrivals_ns = workload.trace.arrival_ns.reshape(-1, 8)
    assert (np.ptp(arrivals_ns, axis=1) < workload.isolated_ns.reshape(-1, 8).sum(axis=1)).all()
    latency_ns = simulate_workload(workload, SimConfig("sjf", "kill"), MODELS).columns["latency_ns"]
    assert ((arrivals_ns + latency_ns.reshape(-1, 8)).max(axis=1)[:-1] < arrivals_ns[1:, 0]).all()


@pytest.mark.parametrize(
    "arrivals",
    [{"kind": "poison"}, {"cv": 3}, {"kind": "paper", "rate_rps": 1}, {"kind": "bursty", "cv": -1}],
)
def test_options_that_do_not_fit_are_refused(arrivals):
    with pytest.raises(InputError):
        generated(8, **arrivals)


def test_every_written_form_reads_back_the_same(prema, tmp_path):
    traces = []
    for name in ("t.csv", "t.jsonl", "t.jsonl.gz"):
        prema("generate", "--out", name, "--requests", 50, "--arrivals", "ramp", "--sla", "high=20ms")
        trace = read_trace(tmp_path / name)
        traces.append(
            np.array(
                [trace.arrival_ns, trace.model, trace.priority, trace.output_length, trace.sla_us]
            ).tolist()
        )
    assert traces[0] == traces[1] == traces[2]
    assert set(traces[0][4]) == {0, 20_000}
