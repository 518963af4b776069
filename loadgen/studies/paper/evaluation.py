"""Runs the evaluation and writes its folder."""

import csv
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from loadgen.publish import publishing
from loadgen.runs.folder import write_summary
from loadgen.studies.paper.comparison import comparison, markdown
from loadgen.studies.paper.design import Design, Results, label
from loadgen.studies.paper.intervals import RESAMPLES, Bootstrap, Columns, Row
from loadgen.studies.paper.tables import STUDIES
from loadgen.studies.paper.trials import Trial, run_share
from loadgen.studies.sweep import Sweep


@dataclass(frozen=True)
class Evaluation:
    """The finished evaluation: each study's table, by name."""

    design: Design
    tables: dict[str, list[Row]]

    @property
    def caption(self) -> str:
        """What was run, to go above the table."""
        design = self.design
        caption = (
            f"{label(design.config)}, unless a row names another; gains are over non-preemptive FCFS. "
            f"{design.workloads:,} simulated workloads, seed {design.seed}."
        )
        if design.config.npus > 1:
            caption += f" On {design.config.npus} NPUs, where the paper has one."
        return caption

    @property
    def summary(self) -> dict[str, Any]:
        """What the folder's `summary.json` holds."""
        design = self.design
        return {
            "kind": "paper",
            "config": design.config.to_json(),
            "workloads": design.workloads,
            "seed": design.seed,
            "resamples": RESAMPLES,
            "comparison": self.tables["comparison"],
        }

    def write(self, folder: Path) -> None:
        """Write every table and plot, and the summary."""
        from loadgen.reports.style import save_png
        from loadgen.studies.paper.plots import plots

        with publishing(folder) as staging:
            for name, rows in self.tables.items():
                with (staging / f"{name}.csv").open("w", encoding="utf-8", newline="") as file:
                    writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
                    writer.writeheader()
                    writer.writerows(rows)
            page = f"{self.caption}\n\n{markdown(self.tables['comparison'])}"
            (staging / "comparison.md").write_text(page, encoding="utf-8")
            for name, figure in plots(self.tables, label(self.design.config)):
                save_png(figure, staging / f"{name}.png")
            write_summary(self.summary, staging)


def evaluate(
    design: Design, sweep: Sweep, progress: Callable[[int], object] = lambda count: None
) -> Evaluation:
    """Run every trial of a design, and make the tables. `progress` counts `design.shares()`."""
    shares = sweep.map(run_share, design.shares(), progress)
    columns: dict[Trial, Columns] = {
        trial: {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        for trial, *parts in zip(design.trials(), *shares, strict=True)
    }
    results = Results(design, columns, Bootstrap(design.workloads, design.seed))
    tables = {study.__name__: list(study(results)) for study in STUDIES}
    return Evaluation(design, {"comparison": comparison(results), **tables})
