import numpy as np
import pytest

from loadgen import Run, simulate
from loadgen.traces.trace import Trace
from npu_sim import SimConfig, load_models


@pytest.fixture
def run_of(trace_of, example_repository):
    def run_of(rows, policy="hpf", mechanism="checkpoint", repository=example_repository):
        trace = trace_of("arrival_ms,model,priority,id\n" + "\n".join(rows))
        return simulate(trace, SimConfig(policy, mechanism), load_models(repository))

    return run_of


@pytest.fixture
def made_run():
    """Requests of 1 ms that all arrive at once and take turns, with any column replaced."""

    def made_run(count, names=("m",), ids="", config=None, npus=1, pauses="", **columns):
        rows, ones = np.arange(count), np.ones(count, np.int64)
        trace = Trace.of_arrivals("made.csv", 0 * ones)
        given = {"model": rows % len(names), "priority": 1 + rows % 3, "batch": ones, "model_names": names}
        trace = Trace(**{**vars(trace), **given, "ids": np.array([ids] * count, object)})
        queue_ns = rows // npus * 10**6
        values = {"status": 0, "npu": rows % npus, "queue_ns": queue_ns, "latency_ns": queue_ns + 10**6}
        values |= {"preemptions": 0, "isolated_ns": 10**6, "predicted_ns": 10**6, **columns}
        config = {**(config or SimConfig().to_json()), "trace": trace.name, "npus": npus}
        columns = {name: ones * np.array(value) for name, value in values.items()}
        return Run(trace, config, columns, np.array(np.broadcast_to(np.array(pauses, object), count)))

    return made_run


@pytest.fixture
def other_server_run(made_run):
    config = {"url": "http://127.0.0.1:8000", "weights": [1, 3, 9], "sla_factor": 4}
    unknown = dict.fromkeys(("npu", "queue_ns", "preemptions", "predicted_ns"), -1)
    return made_run(5, config=config, wall_latency_ns=10**6, send_lag_ns=50, **unknown)
