"""`prema report`."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import click

from prema.cli.options import json_option, out_option
from prema.cli.results import (
    Output,
    require_option,
    show_overview,
    show_run,
    timeline_option,
    write_then_show,
)
from prema.cli.terminal import EXIT_FAILED

if TYPE_CHECKING:
    from loadgen import Run
    from loadgen.studies.overview import Overview


@click.command()
@click.argument("folders", nargs=-1, required=True, type=click.Path(path_type=Path), metavar="RUN...")
@require_option
@timeline_option
@out_option("RUN itself; runs/report for several")
@json_option
def report(
    folders: tuple[Path, ...], requirements: tuple[str, ...], timeline: bool, out: Path | None, as_json: bool
) -> int:
    """Redraw a saved run, or compare several.

    RUN is a folder that simulate, replay, compare or demo wrote. In place, only the pictures are replaced.
    --require takes the place of the requirements that a run was saved with.
    """
    from loadgen.publish import check_writable
    from loadgen.runs.folder import redraw, write_run
    from loadgen.studies.overview import compared_folders

    folders = tuple(
        path.parent if path.is_file() and path.name == "summary.json" else path for path in folders
    )
    places = [place for folder in folders for place in compared_folders(folder) or [folder]]
    out = out or (folders[0] if len(folders) == 1 else Path("runs/report"))
    check_writable(out)
    in_place = len(folders) == 1 and out.resolve() == folders[0].resolve()
    runs = (_read(place, requirements) for place in places)
    if places == [folders[0]]:
        run = next(runs)
        write = redraw if in_place else write_run
        write_then_show(out, lambda: write(run, run.summary, out, timeline), lambda: show_run(run, as_json))
        judged = [(run.summary["verdict"], run.failed)]
    else:
        overview = _write_and_show_several(runs, Output(out, as_json), timeline, in_place=in_place)
        judged = [(each.summary["verdict"], each.failed) for each in overview.digests]
    return (
        EXIT_FAILED if any(verdict and (failed or not verdict["passed"]) for verdict, failed in judged) else 0
    )


def _write_and_show_several(
    runs: Iterator[Run], output: Output, timeline: bool, *, in_place: bool
) -> Overview:
    """Write the folder of a comparison, or with `in_place` only its pictures, and print its table."""
    from loadgen.reports.spans import Activity
    from loadgen.studies.overview import Overview, redraw_comparison, write_comparison

    overview = Overview()
    write = redraw_comparison if in_place else write_comparison

    def show() -> None:
        for run in runs:  # any that the writing did not reach, because the disk was full
            overview.add(Activity(run), run.summary)
        show_overview(overview, output.as_json)

    write_then_show(output.folder, lambda: write(runs, output.folder, timeline, overview), show)
    return overview


def _read(folder: Path, requirements: tuple[str, ...]) -> Run:
    from loadgen.records.verdict import check_groups
    from loadgen.runs.read import read_run

    run = read_run(folder)
    check_groups(requirements, run.trace.model_names)
    return run.requiring(requirements) if requirements else run
