"""What programs can depend on, observed as one fact to a line.

`surface/` holds the facts of the last release, and every one must stay true. At a release,
`python -m tests.release.surface` adds the new ones; it never drops any.
"""

import contextlib
import csv
import dataclasses
import inspect
import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import click
import grpc
import httpx
from prometheus_client.parser import text_string_to_metric_families
from tritonclient.grpc import service_pb2

import loadgen
import npu_sim
import prema.pytest_plugin
import prema.testing
from prema.cli.main import prema as command_line
from tests.app.serving import eventually
from tests.app.wire import start

HERE = Path(__file__).parent
TENSOR = {"name": "INPUT", "datatype": "FP32", "shape": [1, 4], "data": [1, 2, 3, 4]}
ARRIVALS = [{"arrival_ms": 0, "model": "plain"}, {"arrival_ms": 90, "model": "plain"}]

TASK_FIELDS = (
    "id model priority weight arrival_cycle estimate_cycles executed_cycles remaining_cycles sla_cycles "
    "began_cycle served_cycles turns entry waited_cycles target_cycles"
)
JOB_FIELDS = (
    f"{TASK_FIELDS} status reason tag work npu start_cycle finish_cycle recalled_cycle preemptions batch "
    "leads_batch context_bytes"
)
WORK_FIELDS = "model batch input_length output_length plan isolated_cycles predicted_cycles"


def keys(value, path):
    """The path of every key in some JSON."""
    if isinstance(value, list):
        for item in value:
            yield from keys(item, f"{path}[]")
    elif isinstance(value, dict):
        for key, item in value.items():
            yield f"{path}.{key}"
            yield from keys(item, f"{path}.{key}")


def commands():
    context = click.Context(command_line)
    for name in command_line.list_commands(context):
        command = command_line.get_command(context, name)
        own_context = click.Context(command, info_name=name)
        required = sorted(each.opts[0] for each in command.params if each.required)
        yield f"{name} requires {', '.join(required) or 'nothing'}"
        for option in (each for each in command.params if isinstance(each, click.Option)):
            for flag in option.opts:
                yield f"{name} {flag} {'alone' if option.is_flag else 'VALUE'}"
            flag = option.opts[0]
            if option.multiple and not option.hidden:
                yield f"{name} {flag} repeats"
            if isinstance(option.default, str | int | float) and not option.is_flag:
                yield f"{name} {flag} defaults to {option.default}"
            for choice in getattr(option.type, "choices", ()):
                yield f"{name} {flag} takes {choice}"
            variable = "PREMA_" + flag[2:].upper().replace("-", "_")
            with mock.patch.dict(os.environ, {variable: "1"}):
                if option.resolve_envvar_value(own_context):
                    yield f"{name} reads {variable}"
    compose = (HERE.parents[1] / "docker" / "compose.yaml").read_text()
    yield from (f"compose reads {variable}" for variable in re.findall(r"\$\{(\w+)", compose))


def signature(name, function):
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    required = [each.name for each in parameters if each.default is each.empty]
    yield f"{name} requires {', '.join(required) or 'nothing'}"
    for place, each in enumerate(parameters, 1):
        yield f"{name} takes {each.name}"
        if each.kind != each.KEYWORD_ONLY:
            yield f"{name} takes {each.name} in place {place}"
        if each.default is None or isinstance(each.default, str | int | float | tuple):
            yield f"{name} {each.name} defaults to {each.default!r}"


def class_facts(name, kind):
    if issubclass(kind, Exception):
        yield from (f"{name} is a {base.__name__}" for base in kind.__mro__[1:-2])
        return
    if kind is not npu_sim.Task:  # only the engine makes one
        yield from signature(name, kind)
    for field in dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ():
        yield f"{name} has {field.name}"
    for member, value in inspect.getmembers(kind):
        if not member.startswith("_") and kind is not npu_sim.Task:
            yield f"{name} has {member}"
            if inspect.isfunction(value) or inspect.ismethod(value):
                yield from signature(f"{name}.{member}", value)


def python_names():
    for module in (npu_sim, loadgen, prema.testing):
        for name in module.__all__:
            value = getattr(module, name)
            yield from (class_facts if inspect.isclass(value) else signature)(
                f"{module.__name__}.{name}", value
            )
    for name in ("prema_url", "prema_server", "prema_shared_server"):
        if hasattr(prema.pytest_plugin, name):
            yield f"pytest fixture {name}"

    seen = []

    class Watching(npu_sim.RankedPolicy):
        def rank(self, task, now):
            seen.append(task)
            return 0

    engine = npu_sim.Engine(npu_sim.SimConfig(Watching))
    work = engine.costs.work(npu_sim.load_models()["alexnet"])
    job = engine.submit(work, 0)
    [row] = engine.task_table()
    engine.finish()
    yield from signature("engine.costs.work", engine.costs.work)
    for name, value, fields in (
        ("engine", engine, "config costs now_cycle npus"),
        ("engine.npus[0]", engine.npus[0], "index usage policy busy_cycles"),
        ("engine.npus[0].usage", engine.npus[0].usage, "executed_cycles switch_cycles checkpoints kills"),
        ("task", seen[0], TASK_FIELDS),
        ("job", job, JOB_FIELDS),
        ("work", work, WORK_FIELDS),
        ("task_table row", row, "job npu state tokens executed_cycles waited_cycles"),
    ):
        yield from (f"{name} has {field}" for field in fields.split() if hasattr(value, field))


def http_facts(http):
    def call(method, path, body=None):
        reply = http.request(method, path, json=body)
        yield f"{method} {path} answers {reply.status_code}"
        if reply.headers.get("content-type") == "application/json":
            yield from keys(reply.json(), f"{method} {path} ")

    for model in ("plain", "batched"):
        yield from call("POST", f"/v2/models/{model}/infer", {"id": "1", "inputs": [TENSOR]})
    yield from call("POST", "/v2/models/absent/infer", {"inputs": [TENSOR]})
    yield from call("POST", "/v2/npu/runs", {"id": "mine"})
    bodies = {
        "/v2/npu/quote": {"shapes": [["plain", 1, 0, 0]]},
        "/v2/npu/stall": {"duration_ms": 1},
        "/v2/npu/runs": {"id": "mine"},
        "/v2/npu/runs/mine/chunks/0": {"requests": ARRIVALS},
        "/v2/models/plain/infer": {"inputs": [TENSOR]},
        "/v2/models/plain/versions/1/infer": {"inputs": [TENSOR]},
    }
    routes = [
        (method.upper(), path.format(name="plain", version=1, run="mine", chunk=0))
        for path, methods in http.get("/openapi.json").json()["paths"].items()
        for method in methods
    ]
    routes += [("GET", "/"), ("GET", "/docs"), ("POST", "/v2/systemsharedmemory/unregister")]
    for method, path in sorted(routes, key=lambda route: route[0] == "DELETE" or "unload" in route[1]):
        yield from call(method, path, bodies.get(path, {}) if method == "POST" else None)
    http.post("/v2/npu/stall", json={"duration_ms": 3_600_000})
    with start(http, "heavy", [TENSOR]):
        yield from keys(
            eventually(lambda: http.get("/v2/npu/tasks").json()["tasks"]), "GET /v2/npu/tasks .tasks"
        )


def served():
    options = ("--allow-control", "--model-control-mode=explicit", "--load-model=*", "--speed=100")
    with (
        prema.testing.ServerProcess("--model-repository", HERE / "models", *options) as server,
        httpx.Client(base_url=server.url, trust_env=False, timeout=60) as http,
        grpc.insecure_channel(server.grpc_address, [("grpc.enable_http_proxy", 0)]) as channel,
    ):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "t.csv").write_text("arrival_ms,model\n0,heavy\n1,heavy\n")
            yield from written(Path(folder), "replay", "t.csv", "--url", server.url)
        yield from http_facts(http)
        for family in text_string_to_metric_families(http.get(server.metrics_url).text):
            for sample in family.samples:
                yield from (f"metric {sample.name} has {label}" for label in sample.labels)
        yield from (f"metric {line}" for line in re.findall("^# TYPE (.*)", http.get("/metrics").text, re.M))
        service = service_pb2.DESCRIPTOR.services_by_name["GRPCInferenceService"]
        names = [f"/{service.full_name}/{method.name}" for method in service.methods]
        for name in (*names, "/grpc.health.v1.Health/Check"):
            call = channel.unary_stream(name)(b"", timeout=60)
            with contextlib.suppress(grpc.RpcError):
                list(call)
            if call.code() != grpc.StatusCode.UNIMPLEMENTED:
                yield f"gRPC {name}"


def written(folder, *arguments):
    """What a command prints with --json, and the files and columns that it writes."""
    name = arguments[0]
    out = () if name == "models" else ("--out", name + ".csv" * (name == "generate"))
    command = [sys.executable, "-P", "-m", "prema", *arguments, *out, "--json"]
    printed = json.loads(subprocess.run(command, cwd=folder, capture_output=True, check=True).stdout)
    yield from keys(printed, f"{name} --json ")
    for path in (path for top in folder.glob(f"{name}*") for path in (top, *top.glob("*"))):
        yield f"{name} writes {path.name}"
        if path.suffix == ".csv":
            columns = next(csv.reader(path.read_text().splitlines()))
            yield from (f"{name} {path.name} has {column}" for column in columns)


def outputs():
    rule, one = ("--require", "p99<=1s"), ("--policy", "prema", "--jobs", "1")
    with tempfile.TemporaryDirectory() as name:
        for arguments in (
            ("generate", "--requests", "30", "--models", "alexnet"),
            ("simulate", "generate.csv", "--npus", "2", "--timeline", *rule),
            ("compare", "generate.csv", *one, *rule),
            ("plan", "generate.csv", *one, *rule),
            ("models", "alexnet"),
        ):
            yield from written(Path(name), *arguments)


PARTS = {part.__name__: part for part in (commands, python_names, served, outputs)}


def released(name):
    return set((HERE / "surface" / f"{name}.txt").read_text().splitlines())


if __name__ == "__main__":
    for name, part in PARTS.items():
        facts = sorted(released(name) | set(part()))
        (HERE / "surface" / f"{name}.txt").write_text("".join(f"{fact}\n" for fact in facts))
