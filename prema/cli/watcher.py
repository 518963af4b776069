"""A study's notes and progress, shown on standard error."""

from contextlib import AbstractContextManager

from loadgen import Watcher
from loadgen.runs.simulate import Progress
from prema.cli.terminal import note, progress_bar


class TerminalWatcher(Watcher):
    """Prints a study's notes, and draws its progress as a bar."""

    def note(self, text: str) -> None:
        """Print a line."""
        note(text)

    def progress(self, label: str, total: int | None) -> AbstractContextManager[Progress]:
        """Show a bar for the length of the block."""
        return progress_bar(label, total)
