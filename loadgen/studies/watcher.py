"""How a long study tells its caller how it is going."""

from contextlib import AbstractContextManager, nullcontext

from loadgen.runs.simulate import Progress


class Watcher:
    """Receives the notes and progress of `compare` or `plan`. This one drops them; a subclass can show them."""

    def note(self, text: str) -> None:
        """Take one line about the trace, such as its offered load or a column that is not used."""

    def progress(self, label: str, total: int | None) -> AbstractContextManager[Progress]:
        """A block around the simulations. It gives a function that is told how many more have ended."""
        return nullcontext(lambda count: None)
