"""Calibration from statistics, traces and perf_analyzer's reports."""

import json
import tomllib

import numpy as np
import pytest

from loadgen.calibration.files import calibrate_from_files
from npu_sim import InputError, load_models

MS = 10**6
TENSORS = """max_batch_size: 8
input [{ name: "IN" data_type: TYPE_FP32 dims: [4] }] output [{ name: "OUT" data_type: TYPE_FP32 dims: [4] }]
"""
STEP = """{{ model_name: "{}" model_version: -1
input_map {{ key: "IN" value: "{}" }} output_map {{ key: "OUT" value: "{}" }} }}"""
# As perf_analyzer writes them. A step's file stops before the percentiles.
STEP_HEADER = (
    "Concurrency,Inferences/Second,Client Send,Network+Server Send/Recv,Server Queue,Server Compute Input,"
    "Server Compute Infer,Server Compute Output,Client Recv"
)
HEADER = f"{STEP_HEADER},p50 latency,p90 latency,p95 latency,p99 latency"
VERBOSE_HEADER = f"{HEADER},Avg latency,request/response,response wait"


@pytest.fixture
def said():
    return []


@pytest.fixture
def calibrate(tmp_path, said):
    def calibrate(**given):
        names = calibrate_from_files(tmp_path / "twin", note=said.append, **given)
        return {name: tomllib.loads((tmp_path / "twin" / name / "npu.toml").read_text()) for name in names}

    return calibrate


@pytest.fixture
def file(tmp_path):
    def file(name, content):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content if isinstance(content, str) else json.dumps(content))
        return tmp_path / name

    return file


@pytest.fixture
def repository(tmp_path, file):
    for name in ("first", "second", "growing"):
        file(f"models/{name}/config.pbtxt", TENSORS)
    steps = ", ".join([STEP.format("first", "IN", "mid"), STEP.format("second", "mid", "OUT")])
    file(
        "models/chain/config.pbtxt",
        f'platform: "ensemble" {TENSORS} ensemble_scheduling {{ step [{steps}] }}',
    )
    return tmp_path / "models"


@pytest.fixture
def samples(shared_data):
    return shared_data / "triton" / "pipelines"


def stats_of(name, mean_ms=2, count=1, version=1, batch=1):
    times = {"batch_size": batch, "compute_infer": {"count": count, "ns": count * mean_ms * MS}}
    return {"name": name, "version": str(version), "batch_stats": [times]}


def fragments(number, model, parent=0, **times_ms):
    named = {
        "id": number,
        "model_name": model,
        "model_version": 1,
        **({"parent_id": parent} if parent else {}),
    }
    stamps = [{"id": number, "timestamps": [{"name": key, "ns": ms * MS}]} for key, ms in times_ms.items()]
    return [*stamps[::2], named, *stamps[1::2]]


def executions(times_ms):
    return [
        fragment
        for number, ms in enumerate(times_ms, 1)
        for fragment in fragments(number, "m", COMPUTE_START=100 * number, COMPUTE_END=100 * number + ms)
    ]


def test_tritons_statistics_give_a_latency_for_each_batch_size(calibrate, samples, said, tmp_path):
    [toml] = calibrate(stats=[samples / "stats-sample.json"]).values()
    assert toml == {"latency_ms": pytest.approx({"1": 101.3, "2": 141.3, "4": 221.4}, abs=0.05)}
    assert "no spread" in " ".join(said)
    assert load_models(tmp_path / "twin")["growing"].timing.latency_ms(3) == pytest.approx(181.3, abs=0.1)


def test_tritons_trace_gives_an_overlay_with_steps_and_overheads(
    calibrate, samples, repository, said, tmp_path
):
    tomls = calibrate(traces=[samples / "trace-sample.json"], repositories=[repository])
    assert list(tomls["chain"]) == ["overhead_ms"]
    assert 0.1 < tomls["chain"]["overhead_ms"] < 1
    assert tomls["growing"]["latency_ms"]["2"] == pytest.approx(142.4, abs=0.1)  # r3 and r4, counted once
    assert "each request is taken as one item" in " ".join(said)
    assert len(load_models(repository, overlays=[tmp_path / "twin"])["chain"].steps) == 2


def test_statistics_correct_a_trace_whose_requests_held_batches(calibrate, samples, said):
    tomls = calibrate(stats=[samples / "stats-sample.json"], traces=[samples / "trace-sample.json"])
    assert sorted(tomls["growing"]) == ["latency_ms", "overhead_ms"]
    assert tomls["growing"]["latency_ms"]["1"] == pytest.approx(101.3, abs=0.05)
    assert "its requests held batches" in " ".join(said)
    assert "Skipped 'chain': it is an ensemble" in " ".join(said)


def test_a_trace_gives_the_spread(calibrate, file):
    toml = calibrate(traces=[file("trace.json", executions(list(range(5, 16)) * 20))])["m"]
    assert toml["latency_ms"] == {"1": 10}
    assert [toml["spread"][0], toml["spread"][-1]] == pytest.approx([0.5, 1.5], abs=0.02)


def test_a_trace_may_be_cut_anywhere_in_its_last_request(calibrate, file):
    whole, start = json.dumps(executions([4, 4])), len(json.dumps(executions([4]))) - 1
    for end in range(start, len(whole), 7):
        assert calibrate(traces=[file("trace.json", whole[:end])]) == {"m": {"latency_ms": {"1": 4}}}


def test_overhead_leaves_out_a_grpc_wait_and_counts_parallel_steps_once(calibrate, file, repository):
    trace = [
        *fragments(1, "chain", GRPC_WAITREAD_START=1, GRPC_WAITREAD_END=100, GRPC_SEND_END=113),
        *fragments(2, "first", 1, QUEUE_START=101, COMPUTE_START=102, COMPUTE_END=108),
        *fragments(3, "second", 1, QUEUE_START=101, COMPUTE_START=105, COMPUTE_END=111),
    ]
    tomls = calibrate(traces=[file("trace.json", trace)], repositories=[repository], models=["chain"])
    step = {"latency_ms": {"1": 6}}
    assert tomls == {"chain": {"overhead_ms": 3}, "first": step, "second": step}


def test_statistics_are_weighted_and_an_ensemble_or_an_old_version_gives_no_time(calibrate, file, repository):
    one = [
        stats_of("first", 2, count=3, version=2),
        stats_of("first", 50),
        stats_of("chain"),
        stats_of("gone"),
    ]
    files = [file("one.json", {"model_stats": one}), file("two.json", stats_of("first", 6))]
    assert calibrate(stats=files, repositories=[repository]) == {"first": {"latency_ms": {"1": 3}}}


def test_perf_analyzer_gives_its_lightest_load_at_the_named_batch(calibrate, file, said):
    light = file(
        "m.csv", f"{HEADER}\n2,95,1,1,5,0,19000,0,0,1,1,1,1\n1,61,190,800,0,100,9800,100,10,1,1,1,1\n"
    )
    four = file("m-b4.csv", f"{VERBOSE_HEADER}\n1,175,190,800,0,0,16000,0,10,1,1,1,1,1,1,1\n")
    eight = file("other.csv", f"{HEADER}\n3,175,190,800,0,0,20000,0,10,1,1,1,1\n")
    tomls = calibrate(perf_analyzer=[light, four, f"m:8={eight}"])
    assert tomls == {"m": {"latency_ms": {"1": 10, "4": 16, "8": 20}, "overhead_ms": 1}}
    assert "taken as model 'm' at batch 4" in " ".join(said)
    assert "other.csv is a concurrency of 3" in " ".join(said)


@pytest.mark.parametrize("given", [1, 2])
def test_perf_analyzers_step_files_are_found_beside_the_ensembles(calibrate, file, repository, given):
    files = [
        file("chain-b2.csv", f"{HEADER}\n1,47,200,1800,0,0,15000,0,0,1,1,1,1\n"),
        file("first_v1.chain-b2.csv", f"{STEP_HEADER}\n1,47,0,0,0,0,10000,0,0\n"),
    ]
    tomls = calibrate(perf_analyzer=files[:given], repositories=[repository])
    assert tomls == {"chain": {"overhead_ms": 2}, "first": {"latency_ms": {"2": 10}}}


def test_an_overlay_keeps_the_rest_of_a_models_own_settings(calibrate, file, repository, said, tmp_path):
    file("models/first/npu.toml", 'latency_ms = 9\ndevice = "host"\n[outputs.OUT]\nfile = "boxes.npy"\n')
    np.save(repository / "first" / "boxes.npy", np.ones(4, np.float32))
    calibrate(stats=[file("stats.json", stats_of("first"))], repositories=[repository])
    model = load_models(repository, overlays=[tmp_path / "twin"])["first"]
    assert (model.timing.latency_ms(1), model.on_host) == (2, True)
    assert "hides its own npu.toml's latency_ms" in " ".join(said)


def test_a_name_is_never_taken_as_a_path(calibrate, file, tmp_path):
    names = ["../out", str(tmp_path / "abs"), "..", "", "a\nb", "x" * 300, "\ud800", "fine"]
    assert list(calibrate(stats=[file("stats.json", {"model_stats": list(map(stats_of, names))})])) == [
        "fine"
    ]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["stats.json", "twin"]


def test_the_users_files_are_never_replaced(calibrate, file, repository):
    stats, own = [file("stats.json", stats_of("first"))], file("twin/first/npu.toml", "latency_ms = 9")
    with pytest.raises(InputError, match="not an earlier twin"):
        calibrate(stats=stats)
    with pytest.raises(InputError, match="is in the repository"):
        calibrate_from_files(repository / "new", stats=stats, repositories=[repository])
    assert own.read_text() == "latency_ms = 9"


@pytest.mark.parametrize(
    ("flag", "content", "message"),
    [
        ("stats", "", "no model's statistics"),
        ("stats", '{"model_stats": [{"name"', "line 1, column 25: the JSON is damaged"),
        ("stats", {"error": "not ready"}, "the server's error, 'not ready'"),
        ("stats", stats_of("m", count=-1), "model 'm': 'count' must be a whole number"),
        ("stats", stats_of("m", batch=0), "no execution has a batch_size of 0"),
        ("stats", executions([1]), "something other than a model's name"),
        ("traces", "arrival_s,model", "not a JSON object"),
        ("traces", stats_of("m"), "it has no id"),
        ("traces", '[{"id":1,"times},{"id":2}]', "the JSON is damaged"),
        ("traces", executions([1]) * 2, "id 1 is used twice"),
        ("traces", fragments(1, "m", QUEUE_START=1), "no request in it has"),
        ("perf_analyzer", "a,b\n1,2", "no column Concurrency"),
        ("perf_analyzer", "Concurrency,Client Send\n1,2", "no column Server Compute Input"),
        ("perf_analyzer", HEADER, "no rows"),
        ("perf_analyzer", f"{STEP_HEADER}\n1,9,0,0,0,0,0,0,0", "Compute times are 0"),
        ("perf_analyzer", f"{STEP_HEADER}\n1,9,0,0,0,0,x,0,0", "line 2, column 'server_compute_infer'"),
    ],
)
def test_a_bad_file_is_named_and_nothing_is_written(calibrate, file, tmp_path, flag, content, message):
    with pytest.raises(InputError, match=f"given.*{message}"):
        calibrate(**{flag: [file("given", content)]})
    assert not (tmp_path / "twin").exists()


def test_statistics_may_be_saved_with_headers_or_in_utf16_but_not_in_a_code_page(calibrate, tmp_path):
    path, text = tmp_path / "stats.json", json.dumps(stats_of("café"), ensure_ascii=False)
    for content in (f"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n{text}".encode(), text.encode("utf-16")):
        path.write_bytes(content)
        assert list(calibrate(stats=[path])) == ["café"]
    path.write_bytes(text.encode("cp1252"))
    with pytest.raises(InputError, match="Save it as UTF-8"):
        calibrate(stats=[path])


def test_a_model_that_the_files_lack_cannot_be_picked(calibrate, file):
    with pytest.raises(InputError, match=r"say nothing of 'frist'.*first"):
        calibrate(stats=[file("stats.json", stats_of("first"))], models=["frist"])
