import pickle

import pytest

from loadgen import TraceOptions, compare, generate, plan, read_trace, simulate
from npu_sim import Engine, InputError, Request, load_models


def test_a_runs_option_wins_even_if_it_is_the_default(tmp_path):
    path = tmp_path / "times.csv"
    path.write_text("arrival_ms\n" + "".join(f"{20 * row}\n" for row in range(30)))
    read = read_trace(path, TraceOptions(seed=5, start_s=0.2, load=0.9))
    given = pickle.loads(pickle.dumps(TraceOptions(0, None, start_s=0)))
    plain = simulate(read_trace(path)).summary["overall"]
    assert simulate(read, options=given).summary["overall"] == plain
    assert simulate(read, options=TraceOptions(seed=0)).summary["overall"]["requests"] == 20


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda trace: simulate("trace.csv"), "trace must be a Trace"),
        (lambda trace: plan("trace.csv", require="p99<=1s"), "trace must be a Trace"),
        (lambda trace: compare(trace, None, TraceOptions()), "models must be a mapping"),
        (lambda trace: compare(trace, models="repository"), "models must be a mapping"),
        (lambda trace: compare(trace, options={"load": 0.5}), "options must be a TraceOptions"),
        (lambda trace: compare(trace, workers=2), "workers must be a Workers"),
        (lambda trace: generate(10, TraceOptions()), "config must be a SimConfig"),
        (lambda trace: Engine(seed=-1), "seed must be from 0"),
        (lambda trace: Engine().accept(Request("vgg16", 0)), "model must be one from load_models"),
        (lambda trace: Engine().accept(Request(load_models()["vgg16"], 1.5e6)), "arrival_ns must be a whole"),
        (lambda trace: Engine().accept(Request(load_models()["vgg16"], 0, None)), "priority must be a name"),
    ],
)
def test_a_slip_gets_a_message(call, message):
    with pytest.raises(InputError, match=message):
        call(generate(5))
