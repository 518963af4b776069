"""Options of the commands that make many runs."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING

import click

from npu_sim import InputError, SimConfig
from npu_sim.parts import MECHANISMS, POLICIES
from prema.cli.options import Whole, gathered
from prema.cli.terminal import note

if TYPE_CHECKING:
    from loadgen import Workers


@dataclass(frozen=True)
class WorkerFlags:
    """The values of --jobs and --cluster."""

    jobs: int | None
    cluster: str | None

    @contextmanager
    def resuming_in(self, out: Path) -> Iterator[Workers]:
        """Workers whose finished runs are kept inside `out` until the block ends without error."""
        from loadgen import Workers

        workers = Workers(self.jobs, self.cluster, resume_in=out)
        try:
            yield workers
        except KeyboardInterrupt:
            note("Finished runs are kept: run the same command again to resume.")
            raise
        if workers.resumed:
            note(f"Resumed with {workers.resumed:,} finished runs from before.")
        workers.forget()


worker_options = gathered(
    "worker_flags",
    WorkerFlags,
    jobs=click.option(
        "--jobs",
        type=Whole(1, 1024),
        metavar="N",
        help="Local processes.  [default: one for each core]",
    ),
    cluster=click.option(
        "--cluster", metavar="ADDRESS", help="A Dask scheduler to run on, in place of local cores."
    ),
)


def _split(texts: tuple[str, ...]) -> list[str]:
    return [part.strip() for text in texts for part in text.split(",") if part.strip()]


def _schedulers(
    policies: tuple[str, ...], mechanisms: tuple[str, ...], pairs: tuple[str, ...]
) -> list[tuple[str, str]]:
    chosen: list[tuple[str, str]] = []
    if policies or mechanisms or not _split(pairs):
        chosen += product(_split(policies) or POLICIES, _split(mechanisms) or [SimConfig.mechanism])
    for pair in _split(pairs):
        policy, plus, mechanism = (part.strip() for part in pair.partition("+"))
        if not policy or (plus and not mechanism):
            raise InputError(f"--schedulers takes POLICY+MECHANISM, such as hpf+kill, not '{pair}'.")
        chosen.append((policy, mechanism or SimConfig.mechanism))
    return list(dict.fromkeys(chosen))


scheduler_choices = gathered(
    "schedulers",
    _schedulers,
    policies=click.option(
        "--policy",
        "policies",
        multiple=True,
        metavar="NAME,...",
        help="Built-in policies, triton, or your own as module:Class. May be repeated.  "
        f"[default: {','.join(POLICIES)}]",
    ),
    mechanisms=click.option(
        "--mechanism",
        "mechanisms",
        multiple=True,
        metavar="NAME,...",
        help=f"Each is tried with each policy: {', '.join(MECHANISMS)}.  [default: {SimConfig.mechanism}]",
    ),
    pairs=click.option(
        "--schedulers",
        "pairs",
        multiple=True,
        metavar="POLICY+MECHANISM,...",
        help="Exact pairs, such as prema+dynamic,hpf+kill.",
    ),
)
