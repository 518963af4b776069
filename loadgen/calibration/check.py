"""The check of a twin: the same traces go to it and to its server, and their latencies are compared."""

import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

from loadgen.calibration.check_figures import PERCENTS, Comparison, compare
from loadgen.calibration.check_load import Load, capacity_rps, trace_of
from loadgen.calibration.check_requests import Requests, twin_names
from loadgen.calibration.check_send import measure
from loadgen.calibration.check_speed import counters_now, speed_warnings
from loadgen.calibration.input_data import read_input_data
from loadgen.publish import WriteError, check_writable, replacing
from loadgen.remote.descriptors import fill_standard_descriptors
from loadgen.remote.server import Server
from loadgen.signals import held, interruptible
from loadgen.traces.trace import Trace
from npu_sim import load_models
from npu_sim.errors import InputError, PremaError, require_known, require_number
from npu_sim.parts import Model

SHARES = {"light": 0.3, "heavy": 0.75}
MOST_RPS = 500
MOST_BYTES_A_SECOND = 50e6
_STALL_ERROR = -0.2


@dataclass
class Check:
    """The comparisons that a check made, and what qualifies them."""

    comparisons: list[Comparison] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    interrupted: bool = False
    failure: str = ""  # why it could go no further


def check_twin(
    twin: Path | str,
    url: str,
    *,
    out: Path | str,
    models: Sequence[str] | None = None,
    headers: Mapping[str, str] | None = None,
    input_data: Path | str | None = None,
    seed: int = 0,
    seconds: float = 20.0,
    repositories: Sequence[Path | str] = (),
    note: Callable[[str], None] = lambda line: None,
) -> Check:
    """Compare a twin with its server at a light and a heavy load, and write `check.json` and `check.png` in `out`.

    With `repositories`, the twin is an overlay for them.

    Each model in turn gets traffic for about `seconds`. `note` hears the plan and the progress. After Ctrl-C, or
    if the server fails, the loads that were finished are written, and the result says so.
    """
    require_number("--seconds", seconds, 0.1, 3600)
    require_number("--seed", seed, 0, 2**62, whole=True)
    known, entries = twin_names(Path(twin)), read_input_data(input_data)
    wanted = [models] if isinstance(models, str) else list(dict.fromkeys(models or known))
    require_known("model", wanted, known)
    check_writable(Path(out))
    loaded = load_models(*repositories, overlays=[twin]) if repositories else load_models(twin)
    check = Check()
    bare = [name for name in wanted if not repositories and not Path(twin, name, "config.pbtxt").exists()]
    if bare:
        check.warnings.append(
            f"The twin has no config.pbtxt for {', '.join(bare)}, so it predicts one instance and no batching. "
            "If it is an overlay, give its --model-repository."
        )
    fill_standard_descriptors()
    with closing(Server(url, headers)) as server, held():
        try:
            with interruptible():
                requests = Requests(server, loaded, entries)
                traces = _plan(loaded, requests, wanted, seconds, seed, check)
                _announce(traces, server.url, note)
                _run(loaded, requests, traces, seed, check, note)
        except KeyboardInterrupt:
            check.interrupted = True
        check.warnings += _thin_percentiles(check.comparisons) + _stalls(loaded, check.comparisons)
        if check.comparisons:
            _write(check, Path(out), server.url, seed)
    return check


def _plan(
    twin: Mapping[str, Model],
    requests: Requests,
    names: Sequence[str],
    seconds: float,
    seed: int,
    check: Check,
) -> dict[str, list[Trace]]:
    """Each model's traces, light first."""
    traces: dict[str, list[Trace]] = {}
    for name in names:
        try:
            most_rps = min(MOST_RPS, MOST_BYTES_A_SECOND / requests.add(name))
            capacity = capacity_rps(twin, {name: 1}, requests.lengths)
        except InputError as error:
            check.warnings.append(f"{name} is left out: {error}")
            continue
        scale = min(most_rps / (SHARES["heavy"] * capacity), 1)
        if scale < 1:
            check.warnings.append(
                f"{name} is sent at most {most_rps:,.0f} requests a second, so its heavy load is only "
                f"{SHARES['heavy'] * scale:.0%} of what the twin can serve."
            )
        loads = [Load(label, {name: 1}, scale * share, seed, seconds / 2) for label, share in SHARES.items()]
        traces[name] = [trace_of(load, load.share * capacity, twin, requests.lengths) for load in loads]
    if not traces:
        raise InputError(f"No model can be checked. {' '.join(check.warnings)}")
    return traces


def _announce(traces: Mapping[str, Sequence[Trace]], url: str, note: Callable[[str], None]) -> None:
    total_s = sum(trace.span_s for own in traces.values() for trace in own)
    note(f"Sending real requests to {url} for about {total_s:,.0f} s, to one model at a time:")
    for name, own in traces.items():
        note(f"  {name}: " + ", then ".join(f"{len(each):,} in {each.span_s:,.1f} s" for each in own))


def _run(
    twin: Mapping[str, Model],
    requests: Requests,
    traces: Mapping[str, Sequence[Trace]],
    seed: int,
    check: Check,
    note: Callable[[str], None],
) -> None:
    for number, (name, own) in enumerate(traces.items(), 1):
        note(f"[{number}/{len(traces)}] {name}")
        try:
            requests.warm_up(name)
            for trace in own:
                before = counters_now(requests.server, name)
                outcomes, warnings = measure(trace, requests)
                comparisons, beyond = compare(twin, trace.name, [outcomes], seed)
                check.comparisons += comparisons
                check.warnings += [f"{name}, {trace.name} load: {each}" for each in warnings + beyond]
                after = counters_now(requests.server, name)
                for each in speed_warnings(twin[name], requests.lengths[name], before, after):
                    check.warnings.append(f"{name}, {trace.name} load: {each}")
                if len(outcomes.trace) < len(trace):
                    break  # a server that could not take this load gets no heavier one
        except InputError as error:
            check.warnings.append(f"{name} is left out: {error}")
        except PremaError as error:
            check.failure = str(error)
            return


def _thin_percentiles(comparisons: Sequence[Comparison]) -> list[str]:
    if all(each.measured.supports(max(PERCENTS)) for each in comparisons):
        return []
    return [
        "A ? marks a percentile with fewer than five requests above it. More --seconds would give it more."
    ]


def _stalls(twin: Mapping[str, Model], comparisons: Sequence[Comparison]) -> list[str]:
    """Names the models whose misses may come from a race in Triton's batcher."""
    slower = dict.fromkeys(each.group[0] for each in comparisons if (each.error(95) or 0) < _STALL_ERROR)
    names = [name for name in slower if _waits_for_an_instance(twin[name])]
    if not names:
        return []
    return [
        f"The server was slower than the twin for {', '.join(names)}. With priority levels or a queue policy, "
        "Triton's batcher can miss that an instance is free, and sleep until the next request or for 500 ms. "
        "The twin does not copy that."
    ]


def _waits_for_an_instance(model: Model) -> bool:
    batcher = (model.triton_config or {}).get("dynamic_batching") or {}
    return bool(batcher.get("priority_levels") or batcher.get("default_queue_policy"))


def _write(check: Check, out: Path, url: str, seed: int) -> None:
    from loadgen.calibration.check_plot import plot_comparisons

    figures = {
        "url": url,
        "seed": seed,
        "partial": check.interrupted or bool(check.failure),
        "comparisons": [each.to_json() for each in check.comparisons],
        "warnings": check.warnings,
    }
    try:
        with replacing(out / "check.png") as path:
            plot_comparisons(check.comparisons, "The server beside its twin", path)
        with replacing(out / "check.json") as path:
            path.write_text(json.dumps(figures, indent=2) + "\n")
    except WriteError as error:
        check.failure = str(error)
