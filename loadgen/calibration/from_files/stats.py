"""Reads a saved reply of Triton's statistics route.

`batch_stats` counts executions. `inference_stats` charges a batch's whole time to each request in it, so gives no time.
"""

from collections import defaultdict
from pathlib import Path
from typing import Any

from loadgen.calibration.from_files.evidence import MAX_BATCH, MAX_TIME_MS, Evidence, Findings
from loadgen.calibration.from_files.json_records import JsonRecords, objects, whole_number
from npu_sim.errors import InputError

_ADVICE = "Give --stats the saved reply of /v2/models/stats."
_PHASES = ("compute_input", "compute_infer", "compute_output")


def read_stats(path: Path, findings: Findings) -> None:
    """Add each model's mean time by batch size. Of several versions, the highest that has run is taken."""
    by_version: dict[str, dict[int, dict[str, Any]]] = defaultdict(dict)
    try:
        for reply in list(JsonRecords(path, _ADVICE)):
            if "error" in reply:
                raise InputError(f"it holds the server's error, {repr(reply['error'])[:200]}")
            for model in objects(reply, "model_stats") if "model_stats" in reply else [reply]:
                if (
                    not isinstance(model.get("name"), str)
                    or not {"batch_stats", "inference_stats"} & model.keys()
                ):
                    raise InputError("it holds something other than a model's name and batch_stats")
                # Counters only grow, so a later reply in the same file includes an earlier one.
                by_version[model["name"].strip()][whole_number(model, "version")] = model
        if not by_version:
            raise InputError("it holds no model's statistics")
        for name, versions in by_version.items():
            _add_versions(name, versions, findings[name])
    except InputError as error:
        if str(error).startswith(str(path)):
            raise
        raise InputError(f"{path}: {error}. {_ADVICE}") from None


def _add_versions(name: str, versions: dict[int, dict[str, Any]], evidence: Evidence) -> None:
    used = sorted(version for version, model in versions.items() if objects(model, "batch_stats"))
    if not used:
        return
    if len(used) > 1:
        evidence.remarks.append(f"The statistics have {len(used)} versions, of which {used[-1]} is taken.")
    try:
        _add_model(versions[used[-1]], evidence)
    except InputError as error:
        raise InputError(f"model {name[:80]!r}: {error}") from None


def _add_model(model: dict[str, Any], evidence: Evidence) -> None:
    for entry in objects(model, "batch_stats"):
        batch, count = whole_number(entry, "batch_size"), _total(entry, "compute_infer", "count")
        if "compute_infer" not in entry:
            raise InputError(f"batch {batch} has no compute_infer")
        total_ms = sum(_total(entry, phase, "ns") for phase in _PHASES) / 1e6
        if not count or not total_ms:
            continue
        if not 1 <= batch <= MAX_BATCH or not 1e-6 <= total_ms / count <= MAX_TIME_MS:
            raise InputError(f"no execution has a batch_size of {batch} and takes {total_ms / count:g} ms")
        evidence.counted[batch].append((count, total_ms / count))
    requests = sum(_total(each, "success", "count") for each in objects(model, "inference_stats"))
    if 0 < requests < whole_number(model, "inference_count"):
        evidence.has_batched_requests = True


def _total(values: dict[str, Any], phase: str, key: str) -> int:
    return sum(whole_number(each, key) for each in objects(values, phase))
