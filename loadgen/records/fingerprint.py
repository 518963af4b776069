"""Short digests of a trace, by which a comparison tells whether its runs had the same traffic."""

import hashlib
import zlib
from typing import NamedTuple

import numpy as np

from loadgen.traces.sequences import first_rows
from loadgen.traces.trace import Integers, Trace


class Fingerprint(NamedTuple):
    """One digest of what was asked for, and one of when, counted from the first arrival."""

    requests: str
    arrivals: str


def fingerprint(trace: Trace) -> Fingerprint:
    """The fingerprint of a completed trace. It is the same in every process, and after a run is saved and read."""
    names = [zlib.crc32(name.encode(errors="replace")) for name in trace.model_names]
    models = np.array(names, np.int64)[trace.model]
    sizes = (trace.batch, trace.input_length, trace.output_length)
    sequences = [first_rows(trace.sequence_ids)] if trace.has_sequences else []
    return Fingerprint(
        _digest(models, trace.priority, trace.level, *sizes, trace.sla_us, trace.timeout_us, *sequences),
        _digest(trace.arrival_ns - trace.arrival_ns[0]),
    )


def _digest(*columns: Integers) -> str:
    digest = hashlib.sha256()
    for column in columns:
        digest.update(column.astype("<i8").tobytes())
    return digest.hexdigest()[:16]
