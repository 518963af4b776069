"""A trace made ready to run: completed, cut to its window, priced and scaled to a load."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from loadgen.traces.complete import complete
from loadgen.traces.options import TraceOptions
from loadgen.traces.sources import ModelSource, Shape
from loadgen.traces.times import MAX_TIME_NS
from loadgen.traces.trace import Integers, Trace
from npu_sim.errors import InputError


@dataclass(frozen=True)
class Workload:
    """`shape` indexes `shapes`, the distinct ones. `options` are those that made it."""

    trace: Trace
    options: TraceOptions
    shapes: list[Shape]
    shape: Integers
    isolated_ns: Integers
    predicted_ns: Integers

    def offered_load(self, npus: int) -> float | None:
        """Isolated time over the time that the NPUs have between the first arrival and the last."""
        span_s = self.trace.span_s
        return float(self.isolated_ns.sum(dtype=float)) / 1e9 / (span_s * npus) if span_s else None

    def at_load(self, load: float, npus: int) -> Self:
        """The same requests from time 0, with every gap stretched by one factor."""
        offered, trace = self.offered_load(npus), self.trace
        if offered is None:
            raise InputError(
                f"{trace.name}: all requests arrive at one instant, so --load has no time to scale."
            )
        arrival_ns = (trace.arrival_ns - trace.arrival_ns[0]) * (offered / load)
        if arrival_ns[-1] > MAX_TIME_NS:
            raise InputError(f"--load {load:g} would stretch the trace over a century. Give a higher one.")
        return replace(self, trace=replace(trace, arrival_ns=np.rint(arrival_ns).astype(np.int64)))

    def has_same_requests(self, other: "Workload") -> bool:
        pairs = ((self.shape, other.shape), (self.trace.priority, other.trace.priority))
        return self.shapes == other.shapes and all(np.array_equal(*pair) for pair in pairs)

    def describe(self, npus: int) -> str:
        count, span_s, load = len(self.trace), self.trace.span_s, self.offered_load(npus)
        if load is None:
            return f"{count:,} request{'s' * (count > 1)} over a span of 0 s: no rate and no offered load"
        return (
            f"{count:,} requests over a span of {span_s:,.3f} s: a rate of {count / span_s:,.2f} a second, "
            f"an offered load of {load:.3g} on {npus} NPU{'s' * (npus > 1)}"
        )


def prepare(trace: Trace, source: ModelSource, options: TraceOptions, npus: int = 1) -> Workload:
    """Make a trace ready to run on the models of `source`."""
    late = options.too_late(trace.options) if trace.options else []
    notes = [f"{name} is not used: give it to read_trace, which reads the file." for name in late]
    trace = replace(trace, options=None, notes=(*trace.notes, *notes))
    trace = _window(complete(trace, source, options), options)
    codes: dict[tuple[int, ...], int] = {}
    columns = (trace.model, trace.batch, trace.input_length, trace.output_length)
    rows = zip(*(column.data for column in columns), strict=True)
    shape = np.fromiter((codes.setdefault(row, len(codes)) for row in rows), np.int32, len(trace))
    shapes = [Shape(trace.model_names[code], *sizes) for code, *sizes in codes]
    isolated_ns, predicted_ns = np.array(source.quote(shapes), np.int64).T
    workload = Workload(trace, options, shapes, shape, isolated_ns[shape], predicted_ns[shape])
    return workload if options.load is None else workload.at_load(options.load, npus)


def _window(trace: Trace, options: TraceOptions) -> Trace:
    start_ns = int(trace.arrival_ns[0]) + round(options.start_s * 1e9)
    end_ns = start_ns + round(options.duration_s * 1e9) if options.duration_s else 2 * MAX_TIME_NS
    first, last = np.searchsorted(trace.arrival_ns, [start_ns, end_ns])
    if first == last:
        raise InputError(
            f"{trace.name}: no request is in the window, and the trace spans {trace.span_s:,.3f} s. "
            "Change --start-s or --duration-s."
        )
    return trace.take(slice(first, last))
