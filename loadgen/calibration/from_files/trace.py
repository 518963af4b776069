"""Reads Triton's trace file: fragments that each say something of the request with their `id`.

One fragment names the model and, for a step, its parent. The others hold timestamps, in no order. The requests
of one batch have the same COMPUTE_START and COMPUTE_END.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from loadgen.calibration.from_files.evidence import MAX_TIME_MS, Evidence, Findings
from loadgen.calibration.from_files.json_records import JsonRecords, objects, whole_number
from npu_sim.errors import InputError

_ADVICE = "Give --trace the file that tritonserver writes with --trace-config level=TIMESTAMPS."
_FRAGMENT_OPENING = r'\{\s*"id"'
# GRPC_WAITREAD_START is when the server began to wait, which may be long before the request came.
_EDGES = (("HTTP_RECV_START", "HTTP_SEND_END"), ("GRPC_WAITREAD_END", "GRPC_SEND_END"))


@dataclass(slots=True)
class _Request:
    model: str = ""
    version: int = 0
    parent: int = 0
    times_ns: dict[str, int] = field(default_factory=dict)  # the latest of each name
    steps: "list[_Request]" = field(default_factory=list)

    def between(self, start: str, end: str) -> tuple[int, int] | None:
        """Two of its times, if it has both and they are in order."""
        start_ns, end_ns = self.times_ns.get(start), self.times_ns.get(end)
        if start_ns is None or end_ns is None or not 0 < end_ns - start_ns <= MAX_TIME_MS * 10**6:
            return None
        return start_ns, end_ns

    @property
    def execution(self) -> tuple[int, int] | None:
        return self.between("COMPUTE_START", "COMPUTE_END")


def read_triton_trace(path: Path, findings: Findings, note: Callable[[str], object]) -> None:
    """Add the time of each execution, and the overhead of each request that came from a client."""
    records = JsonRecords(path, _ADVICE, _FRAGMENT_OPENING)
    requests: dict[int, _Request] = defaultdict(_Request)
    for fragment in records:
        try:
            _add_fragment(fragment, requests)
        except InputError as error:
            raise records.error(str(error)) from None
    by_model: dict[str, list[_Request]] = defaultdict(list)
    for request in requests.values():
        if request.model:
            by_model[request.model].append(request)
            if request.parent and request.parent in requests:
                requests[request.parent].steps.append(request)
    if not any(request.model and request.execution for request in requests.values()):
        raise InputError(f"{path}: no request in it has a model, COMPUTE_START and COMPUTE_END. {_ADVICE}")
    if records.is_cut_short:
        note(f"{path} ends in an unfinished or damaged fragment, which is left out.")
    unused = len(requests) - sum(_add_model(each, findings[name]) for name, each in by_model.items())
    if unused:
        note(
            f"{path}: {unused:,} of {len(requests):,} traced requests are left out. They failed, came from the "
            "cache, are unfinished, or went to an older version."
        )


def _add_fragment(fragment: dict[str, Any], requests: dict[int, _Request]) -> None:
    if "id" not in fragment:
        raise InputError("this is not a fragment of a trace, since it has no id")
    request = requests[whole_number(fragment, "id")]
    if "model_name" in fragment:
        if request.model:
            raise InputError(f"id {fragment['id']} is used twice, as if two servers' traces were joined")
        if not isinstance(fragment["model_name"], str):
            raise InputError("'model_name' must be text")
        request.model, request.parent = fragment["model_name"].strip(), whole_number(fragment, "parent_id")
        request.version = (
            0 if fragment.get("model_version") == -1 else whole_number(fragment, "model_version")
        )
    for stamp in objects(fragment, "timestamps"):
        if "ns" not in stamp or not isinstance(stamp.get("name"), str):
            raise InputError("a timestamp needs a name and ns")
        request.times_ns[stamp["name"]] = max(
            whole_number(stamp, "ns"), request.times_ns.get(stamp["name"], 0)
        )


def _add_model(requests: list[_Request], evidence: Evidence) -> int:
    """Returns how many of the requests were of use."""
    usable = [each for each in requests if each.execution or each.steps]
    versions = {each.version for each in usable}
    if len(versions) > 1:
        evidence.remarks.append(f"The trace has {len(versions)} versions, of which {max(versions)} is taken.")
        usable = [each for each in usable if each.version == max(versions)]
    executions = Counter(filter(None, (each.execution for each in usable)))
    for (start_ns, end_ns), members in executions.items():
        evidence.traced[members].append((end_ns - start_ns) / 1e6)
    if any(each.steps for each in usable):
        if executions:
            evidence.remarks.append("It calls other models itself, and its time includes its wait for them.")
        else:
            evidence.is_ensemble = True
    overheads_ms = (_overhead_ms(each) for each in usable if not each.parent)
    evidence.traced_overheads += [each for each in overheads_ms if each is not None]
    return len(usable)


def _overhead_ms(request: _Request) -> float | None:
    """Its time in the server, less that in which it or any of its steps was queued or running."""
    whole = next(filter(None, (request.between(*edges) for edges in _EDGES)), None)
    spans, waiting = [], [request]
    for each in waiting:  # it has no parent, so no loop of parents can be reached from it
        if each.steps and not each.execution:
            waiting += each.steps
        else:
            spans.append(each.between("QUEUE_START", "COMPUTE_END"))
    if whole is None or None in spans:
        return None
    covered_ns, reached_ns = 0.0, -math.inf
    for start_ns, end_ns in sorted(filter(None, spans)):
        covered_ns += max(end_ns - max(start_ns, reached_ns), 0)
        reached_ns = max(reached_ns, end_ns)
    return (whole[1] - whole[0] - covered_ns) / 1e6
