"""A plan's answers as a summary, a table and a plot."""

import csv
import statistics
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from loadgen.publish import publishing
from loadgen.records.summary import FORMAT_VERSION
from loadgen.records.tables import figure, text_table
from loadgen.records.verdict import parse_requirement, show
from loadgen.runs.folder import write_summary
from loadgen.runs.run import Run
from loadgen.studies.plan_remarks import answer_warnings, measurement_warnings, plan_notes, rule_warnings
from loadgen.studies.plan_search import Answer, Question, mean_interval
from loadgen.traces.cells import guard
from loadgen.traces.pools import busiest

_AXIS_LABELS = {"time": "ms", "factor": "times isolated", "share": "share of requests", "rate": "a second"}


@dataclass(frozen=True)
class Plan:
    """The result of `plan`. Printed, it is what `prema plan` shows.

    `out_of_reach` says which requirements no capacity could meet. If there are any, nothing was searched.
    """

    question: Question
    answers: Sequence[Answer]
    out_of_reach: Sequence[str]

    @property
    def _sought(self) -> str:
        return "load" if self.question.npus else "npus"

    @property
    def found(self) -> dict[str, float | None]:
        """Each scheduler's fewest NPUs or highest load, under its name in the table; None if none will do."""
        if self.out_of_reach:
            return {Answer(config).name: None for config in self.question.configs}
        return {each["scheduler"]: each[self._sought] for each in self.summary["schedulers"]}

    @property
    def feasible(self) -> bool:
        """Whether any scheduler has an answer."""
        return bool(self.summary["feasible"])

    def __str__(self) -> str:
        return "\n".join(
            self.out_of_reach or [f"{self.title}:", text_table(*self.table), *self.summary["notes"]]
        )

    @property
    def title(self) -> str:
        """The question, in words."""
        npus, seeds = self.question.npus, len(self.question.workloads)
        sought = f"The highest load on {npus} {'NPU' if npus == 1 else 'NPUs'}" if npus else "The fewest NPUs"
        title = f"{sought} to meet {' and '.join(self.question.requirements)}"
        return f"{title}, on each of {seeds} seeds" if seeds > 1 else title

    @cached_property
    def summary(self) -> dict[str, Any]:
        """What the plan's `summary.json` holds."""
        question = self.question
        config = Run.unsent(question.workloads[0], question.configs[0].to_json()).config
        schedulers = [self._answer_json(answer) for answer in self.answers]
        return {
            "format_version": FORMAT_VERSION,
            "sought": self._sought,
            "config": {
                **{
                    key: value for key, value in config.items() if key not in ("policy", "mechanism", "pools")
                },
                "npus": question.npus,
                "max_npus": question.max_npus,
                "seeds": len(question.workloads),
                "require": list(question.requirements),
            },
            "feasible": any(each[self._sought] is not None for each in schedulers),
            "out_of_reach": list(self.out_of_reach),
            "warnings": [
                *rule_warnings(question),
                *(text for answer in self.answers for text in answer_warnings(question, answer)),
                *(text for answer in self.answers for text in measurement_warnings(question, answer)),
            ],
            "notes": plan_notes(question),
            "schedulers": schedulers,
        }

    def _answer_json(self, answer: Answer) -> dict[str, Any]:
        question, step = self.question, answer.step
        by_seed = [question.value(each) if each else None for each in answer.step_by_seed]
        measured = [
            self._measured(answer, step, index) if step else [] for index in range(len(question.requirements))
        ]
        found = {
            "scheduler": answer.name,
            "policy": answer.config.policy_name,
            "mechanism": answer.config.mechanism,
            self._sought: question.value(step) if step else None,
            "by_seed": by_seed,
            "mean_interval": None if step is None else mean_interval([each or 0 for each in by_seed]),
            "requirements": [
                {"requirement": text, "by_seed": values, "mean_interval": mean_interval(values)}
                for text, values in zip(question.requirements, measured, strict=True)
                if values
            ],
        }
        if question.npus:
            # Requests a second at that load, for the first seed's requests.
            pool = busiest(question.workloads[0].pools, question.npus)
            mean_s = pool.work_ns / len(question.workloads[0].trace) / 1e9
            found["rate_rps"] = question.value(step) * pool.workers(question.npus) / mean_s if step else None
        return found

    @staticmethod
    def _measured(answer: Answer, step: int, index: int) -> list[float]:
        """Each seed's value; none at all if failures left one seed without, since the rest would flatter."""
        values = [
            verdicts[step]["requirements"][index]["measured"]
            for verdicts in answer.verdicts
            if step in verdicts
        ]
        return [] if None in values else values

    @property
    def table(self) -> tuple[list[str], list[list[str]]]:
        """The header, and a row of text for each scheduler."""
        question = self.question
        header = [
            "scheduler",
            *(["load", "requests/s"] if question.npus else ["NPUs"]),
            "by seed",
            "mean, 95% interval",
        ]
        header += [f"{text}: worst" for text in question.requirements]
        rows = []
        for each in self.summary["schedulers"]:
            value = each[self._sought]
            if value is None:
                none = "none down to 0.01" if question.npus else f"none up to {question.max_npus}"
                rows.append([each["scheduler"], none, *["-"] * (len(header) - 2)])
                continue
            at_limit = question.npus and value == question.value(1)
            row = [each["scheduler"], f"{value:g}{' or more' if at_limit else ''}"]
            row += [figure(each["rate_rps"])] if question.npus else []
            row.append(" to ".join(dict.fromkeys(f"{pick(each['by_seed']):g}" for pick in (min, max))))
            row.append(" to ".join(map(figure, each["mean_interval"])) if each["mean_interval"] else "-")
            for result in each["requirements"]:
                rule = parse_requirement(result["requirement"])
                worst = min(result["by_seed"]) if rule.is_floor else max(result["by_seed"])
                row.append(show(worst, rule))
            rows.append(row)
        return header, rows

    def write(self, folder: Path | str) -> None:
        """Write the folder that `prema plan` does: the table, every probe, a plot and the summary."""
        with publishing(Path(folder)) as staging:
            header, rows = self.table
            _write_csv(staging / "plan.csv", [header, *rows])
            _write_csv(staging / "probes.csv", self._probe_rows())
            if self.answers:
                self._plot(staging / "plan.png")
            write_summary(self.summary, staging)

    def _probe_rows(self) -> list[list[Any]]:
        question = self.question
        rows: list[list[Any]] = [["scheduler", "seed", self._sought, "passed", *question.requirements]]
        for answer in self.answers:
            for workload, verdicts in zip(question.workloads, answer.verdicts, strict=True):
                for step, verdict in sorted(verdicts.items()):
                    measured = [each["measured"] for each in verdict["requirements"]]
                    rows.append(
                        [
                            answer.name,
                            workload.options.seed,
                            question.value(step),
                            verdict["passed"],
                            *measured,
                        ]
                    )
        return rows

    def _plot(self, path: Path) -> None:
        from matplotlib.ticker import MaxNLocator

        from loadgen.reports import style

        question, count = self.question, len(self.question.requirements)
        picture, (bars, *panels) = style.new_figure(
            textwrap.fill(f"{self.title} (simulated)", 80), 1 + count, 1, (9, 3.4 * (1 + count))
        )
        colours = style.scheduler_colours(answer.name for answer in self.answers)
        axis_label = "offered load" if question.npus else "NPUs"
        for place, each in enumerate(self.summary["schedulers"]):
            value, seeds = each[self._sought], [seed for seed in each["by_seed"] if seed]
            bars.barh(place, value or 0, color=colours[each["scheduler"]])
            bars.plot(seeds, [place] * len(seeds), "|", color=style.INK)
            bars.annotate(
                f"  {value:g}" if value else "  none", (max([value or 0, *seeds]), place), va="center"
            )
        bars.set_yticks(range(len(self.answers)), [style.plain(answer.name) for answer in self.answers])
        bars.set_xlabel(f"{axis_label}; a tick marks each seed's own answer")
        bars.invert_yaxis()
        bars.grid(False)
        for index, (axes, text) in enumerate(zip(panels, question.requirements, strict=True)):
            rule = parse_requirement(text)
            for answer in self.answers:
                steps = sorted({step for verdicts in answer.verdicts for step in verdicts})
                measured = {question.value(step): self._measured(answer, step, index) for step in steps}
                points = {value: by_seed for value, by_seed in measured.items() if by_seed}
                x, values, colour = list(points), list(points.values()), colours[answer.name]
                axes.plot(
                    x,
                    list(map(statistics.fmean, values)),
                    "o-",
                    ms=3,
                    color=colour,
                    label=style.plain(answer.name),
                )
                axes.fill_between(
                    x, list(map(min, values)), list(map(max, values)), color=colour, alpha=0.15, lw=0
                )
            axes.axhline(rule.limit, color=style.INK, linestyle="--", linewidth=1)
            if rule.kind in ("time", "factor"):
                axes.set_yscale("log")
            axes.set(xlabel=axis_label, ylabel=_AXIS_LABELS.get(rule.kind, rule.figure))
            axes.set_title(f"{style.plain(text)}: mean and range over the seeds tried", fontsize="medium")
        for axes in picture.axes:
            axes.xaxis.set_major_locator(MaxNLocator(integer=not question.npus))
        style.shared_legend(picture)
        style.save_png(picture, path)


def _write_csv(path: Path, rows: list[list[Any]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        guarded = (
            [guard(cell) if isinstance(cell, str) and cell != "-" else cell for cell in row] for row in rows
        )
        csv.writer(file, lineterminator="\n").writerows(guarded)
