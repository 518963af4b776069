"""The public `generate`, and the trace that it gives."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from loadgen.traces.arguments import check_arguments
from loadgen.traces.generate import Arrivals, generate_workload
from loadgen.traces.options import TraceOptions
from loadgen.traces.sources import LocalModels
from loadgen.traces.trace import Trace
from loadgen.traces.write import write_trace
from npu_sim import SimConfig
from npu_sim.parts import Model, builtin_models


@dataclass(frozen=True)
class GeneratedTrace(Trace):
    """A trace from `generate`. It holds every drawn value, so it runs the same under any seed.

    `generated_load` is the offered load of the whole trace as it was made; None if it spans no time.
    `loaded_workers` says in words which workers that is the load of.
    """

    generated_load: float | None = None
    loaded_workers: str = ""

    def write(self, path: Path | str) -> None:
        """Write the file that `prema generate` does: CSV, or JSON Lines for `.jsonl`; `.gz` compresses either."""
        write_trace(self, Path(path))


def generate(
    requests: int = 1000,
    config: SimConfig | None = None,
    models: Mapping[str, Model] | None = None,
    options: TraceOptions | None = None,
    *,
    arrivals: str = "poisson",
    rate_rps: float | None = None,
    cv: float | None = None,
    peak: float | None = None,
) -> GeneratedTrace:
    """Make a seeded trace of so many `requests`. `options` give the seed, the load, the mix and the SLAs.

    `arrivals` is poisson, constant, bursty, ramp, spike or paper. `cv` is the gaps' coefficient of variation,
    and a ramp or a spike reaches `peak` times the rate at the start. Give a mean `rate_rps` or a load, which
    is measured on the hardware and NPUs of `config`; with neither, the load is 0.8.
    """
    check_arguments(config=config, models=models, options=options)
    config = config or SimConfig()
    source, process = LocalModels(models or builtin_models(), config), Arrivals(arrivals, rate_rps, cv, peak)
    workload = generate_workload(requests, process, source, options or TraceOptions(), config.npus)
    return GeneratedTrace(
        **vars(workload.trace),
        generated_load=workload.offered_load(config.npus),
        loaded_workers=workload.describe_busiest(config.npus),
    )
