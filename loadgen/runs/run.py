"""The run that users hold: its record, with a summary and a way to save it."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Self

from loadgen.records.record import RunRecord
from loadgen.records.summary import Summary, summarise_run
from loadgen.runs.folder import write_run


class Run(RunRecord):
    """One trace through one scheduler or server: what happened to each request, and the figures that follow."""

    @cached_property
    def summary(self) -> Summary:
        """What `summary.json` holds."""
        return summarise_run(self)

    def requiring(self, requirements: Iterable[str]) -> Self:
        """The same run, with a verdict in its summary on requirements such as `high.p99<=20ms`."""
        return replace(self, config={**self.config, "require": list(requirements)})

    def write(self, folder: Path | str, timeline: bool = False) -> None:
        """Write the run folder. An earlier run there moves to `earlier/N` inside it."""
        write_run(self, self.summary, Path(folder), timeline)
