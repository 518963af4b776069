"""The user's choice of where a study's simulations run."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path

from loadgen.studies.executors import DaskExecutor, LocalExecutor
from loadgen.studies.store import ResultStore
from loadgen.studies.sweep import ParallelSweep, Sweep
from npu_sim.errors import InputError, require_number


@dataclass
class Workers:
    """Other processes to simulate in: `jobs` local ones, by default one for each core, or a Dask `cluster`.

    With `resume_in`, each finished simulation is kept in that folder until `forget` is called, and the same
    study takes it from there. `resumed` counts those that were taken.
    """

    jobs: int | None = None
    cluster: str | None = None
    resume_in: Path | str | None = None
    resumed: int = field(default=0, init=False)

    def __post_init__(self) -> None:
        if self.jobs is not None:
            require_number("jobs", self.jobs, 1, 1024, whole=True)
        if self.jobs and self.cluster:
            raise InputError("Give --jobs or --cluster, not both.")

    @contextmanager
    def sweep(self) -> Iterator[Sweep]:
        """A sweep on these workers, which are started or reached for the length of the block."""
        with closing(DaskExecutor(self.cluster) if self.cluster else LocalExecutor(self.jobs)) as executor:
            sweep = ParallelSweep(executor, ResultStore(Path(self.resume_in)) if self.resume_in else None)
            yield sweep
        self.resumed += sweep.resumed

    def forget(self) -> None:
        """Remove the kept simulations, once what was made of them is safely written."""
        if self.resume_in:
            ResultStore(Path(self.resume_in)).clear()


def sweep_on(workers: Workers | None) -> AbstractContextManager[Sweep]:
    """A sweep on the workers, or in this process if there are none."""
    if not isinstance(workers, Workers | None):
        raise InputError(f"workers must be a Workers, such as Workers(jobs=2), not {workers!r}.")
    return workers.sweep() if workers else nullcontext(Sweep())
