"""A trace made ready to run: completed, cut to its window, timed and scaled to a load."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from loadgen.traces.complete import complete
from loadgen.traces.options import TraceOptions
from loadgen.traces.sources import LocalModels, ModelSource, Shape
from loadgen.traces.times import MAX_TIME_NS
from loadgen.traces.trace import Integers, Trace
from npu_sim import SimConfig
from npu_sim.errors import InputError
from npu_sim.parts import Model


@dataclass(frozen=True)
class Workload:
    """A trace that is ready to run, with each request's isolated and predicted time.

    `shape` indexes `shapes`, the distinct ones. `options` are those that made it.
    """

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
        """Whether another workload has the same shapes and priorities, row by row."""
        pairs = ((self.shape, other.shape), (self.trace.priority, other.trace.priority))
        return self.shapes == other.shapes and all(np.array_equal(*pair) for pair in pairs)

    def timed_by(self, source: ModelSource) -> Self:
        """The same requests at the same times, with the isolated and predicted times of another source."""
        isolated_ns, predicted_ns = np.array(source.times_ns(self.shapes), np.int64).T
        return replace(self, isolated_ns=isolated_ns[self.shape], predicted_ns=predicted_ns[self.shape])

    def introduction(self, npus: int) -> list[str]:
        """The lines to show before a run: the trace's notes, then its size and load."""
        return [*self.trace.notes, f"{describe_traffic(self.trace, self.offered_load(npus), npus)}."]


def describe_traffic(trace: Trace, load: float | None, npus: int) -> str:
    """A trace's size, span, rate and offered load, in words."""
    count, span_s = len(trace), trace.span_s
    if load is None:
        requests = "1 request" if count == 1 else f"{count:,} requests"
        return f"{requests} over a span of 0 s: no rate and no offered load"
    return (
        f"{count:,} requests over a span of {span_s:,.3f} s: a rate of {count / span_s:,.2f} a second, "
        f"an offered load of {load:.3g} on {npus} {'NPU' if npus == 1 else 'NPUs'}"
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
    isolated_ns, predicted_ns = np.array(source.times_ns(shapes), np.int64).T
    workload = Workload(trace, options, shapes, shape, isolated_ns[shape], predicted_ns[shape])
    return workload if options.load is None else workload.at_load(options.load, npus)


def local_workloads(
    trace: Trace, config: SimConfig, models: Mapping[str, Model], options: TraceOptions, seeds: int = 1
) -> tuple[list[Workload], Mapping[str, Model]]:
    """A workload for each seed, all with the same arrival times; and the models that they use.

    There is only one if the trace leaves nothing to draw.
    """
    source = LocalModels(models, config)
    first = prepare(trace, source, options, config.npus)
    used = {name: models[name] for name in first.trace.model_names}
    notes = [f"Model '{name}': {text}" for name, model in used.items() for text in model.notes]
    workloads = [replace(first, trace=replace(first.trace, notes=(*first.trace.notes, *notes)))]
    for seed in range(options.seed + 1, options.seed + seeds):
        other = prepare(trace, source, replace(options, seed=seed, load=None))
        workloads.append(replace(other, trace=replace(other.trace, arrival_ns=first.trace.arrival_ns)))
    if all(first.has_same_requests(workload) for workload in workloads):
        return workloads[:1], used
    return workloads, used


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
