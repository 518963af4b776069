"""Replay on the virtual clock: the server runs the trace in an engine of its own, as fast as it can.

Every call is safe to repeat, so one that the network spoils is simply made again.
"""

import contextlib
import time
import uuid
from dataclasses import fields
from typing import Any

import httpx
import orjson

from loadgen.records.beyond import beyond_warnings
from loadgen.records.statuses import STATUSES, Errors
from loadgen.remote.server import Server, error_text, says_stopping
from loadgen.runs.run import Run
from loadgen.runs.simulate import Interrupted, Progress
from loadgen.signals import interruptible
from loadgen.traces.sequences import Sequences
from loadgen.traces.workload import Workload
from npu_sim import Result, SimConfig
from npu_sim.errors import InputError, PremaError
from npu_sim.parts import NO_VALUE, parse_steps

CHUNK_ROWS = 2000
RETRY_WAITS_S = (0.02, 0.05, 0.1, 0.2, 0.4, 0.8, 1.5, 1.5, 1.5, 2, 2)
_PASSING_STATUSES = (408, 429, 502, 503, 504)
_RESULT_KEYS = (
    *("status", "npu", "latency_ns", "queue_ns", "preemptions", "pauses", "isolated_ns", "predicted_ns"),
    *("reason", "instance", "held_ns", "responses", "first_response_ns", "beyond_measured"),
)
_RUNS = "/v2/npu/runs"
_DELETE_TRIES, _DELETE_TIMEOUT_S = 3, 1


def replay_virtual(server: Server, workload: Workload, config: dict[str, Any], progress: Progress) -> Run:
    """Have the server simulate a workload on its virtual clock.

    `config` is recorded with the run, and those of its keys that are `SimConfig`'s choose the scheduler.
    """
    run, name, errors = Run.unsent(workload, config), uuid.uuid4().hex, Errors()
    chosen = {each.name: config[each.name] for each in fields(SimConfig) if each.name in config}
    try:
        with interruptible():
            _post(server, _RUNS, {"id": name, "config": chosen})
        try:
            with interruptible():
                _send(server, f"{_RUNS}/{name}", run, errors, progress)
        except PremaError as error:
            run.columns["status"][run.has_status("cancelled")] = STATUSES.index("error")
            run.partial = True
            run.warnings.append(f"The run broke off, and only what had finished is kept. {error}")
    except KeyboardInterrupt:
        raise Interrupted(run) from None
    finally:
        run.warnings += errors.warnings() + beyond_warnings(run.beyond_measured)
        _delete(server, f"{_RUNS}/{name}")
    return run


def _send(server: Server, path: str, run: Run, errors: Errors, progress: Progress) -> None:
    sequences = Sequences(run.trace)

    def record(sent: list[dict[str, Any]]) -> None:
        results = [_read_result(each) for each in sent]
        run.record([each["row"] for each in sent], results)
        errors.add_from(results)
        progress(len(sent))

    for number, start in enumerate(range(0, len(run.trace), CHUNK_ROWS)):
        rows = range(start, min(start + CHUNK_ROWS, len(run.trace)))
        run.record(rows, [Result("cancelled")] * len(rows))  # stands only if the run is interrupted
        record(
            _post(server, f"{path}/chunks/{number}", {"requests": _requests(run, sequences, rows)})["results"]
        )
    page = 0
    while page is not None:
        reply = _post(server, f"{path}/finish", {"page": page})
        record(reply["results"])
        page = reply["next_page"]


def _requests(run: Run, sequences: Sequences, rows: range) -> list[dict[str, Any]]:
    trace, chosen = run.trace, slice(rows.start, rows.stop)
    names = ("arrival_ns", "batch", "input_length", "output_length")
    columns = {name: getattr(trace, name)[chosen].tolist() for name in names}
    columns["priority"] = trace.priorities(chosen)
    columns["model"] = [trace.model_names[code] for code in trace.model[chosen].tolist()]
    columns["sla_ms"] = (trace.sla_us[chosen] / 1e3).tolist()
    columns["timeout_ms"] = (trace.timeout_us[chosen] / 1e3).tolist()
    if trace.has_time_draws:
        columns["time_draw"] = trace.time_draws[chosen].tolist()
    if trace.has_sequences:
        marks = zip(*map(sequences.mark, rows), strict=True)
        columns |= zip(("sequence_id", "sequence_start", "sequence_end"), marks, strict=True)
    return [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]


def _read_result(sent: dict[str, Any]) -> Result:
    """What a result lacks is null on the wire, and what does not apply to it is left out."""
    given = {name: sent[name] for name in _RESULT_KEYS if sent.get(name) is not None}
    if "responses" not in sent:  # it is not decoupled
        given |= {"responses": 1, "first_response_ns": given.get("latency_ns", NO_VALUE)}
    return Result(**given, steps=parse_steps(sent["steps"]) if "steps" in sent else ())


def _post(server: Server, path: str, body: dict[str, Any]) -> Any:
    content = orjson.dumps(body)
    for wait_s in (0, *RETRY_WAITS_S):
        time.sleep(wait_s)
        try:
            response = server.client.post(path, content=content, headers={"Content-Type": "application/json"})
            if response.is_success:
                return orjson.loads(response.content)
        except (httpx.HTTPError, ValueError) as error:
            problem = str(error) or type(error).__name__
            continue
        problem = error_text(response)
        if says_stopping(problem):
            raise PremaError(f'The server was shut down during the run (it said "{problem}").')
        if response.status_code not in _PASSING_STATUSES:
            kind = InputError if response.is_client_error else PremaError
            raise kind(f"{server.url} answered {response.status_code}: {problem}")
    raise PremaError(
        f"The server stopped answering. Gave up on {server.url} after {len(RETRY_WAITS_S) + 1} tries: {problem}"
    )


def _delete(server: Server, path: str) -> None:
    """Briefly, since someone may be waiting after Ctrl-C, and a run that is left behind expires."""
    for _ in range(_DELETE_TRIES):
        with contextlib.suppress(httpx.HTTPError):
            if server.client.delete(path, timeout=_DELETE_TIMEOUT_S).status_code not in _PASSING_STATUSES:
                return
