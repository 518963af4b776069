"""Standard output and error that never raise, so that a failure to print cannot cost a command its results."""

import io
import os
import sys
from typing import Any, BinaryIO, TextIO


class GuardedBytes(io.BufferedIOBase):
    """The bytes under a standard stream. After a failure it keeps the error, and drops all that follows."""

    def __init__(self, target: BinaryIO) -> None:
        self._target = target
        self.error: OSError | None = None

    @property
    def name(self) -> str:
        return self._target.name

    def write(self, data: Any) -> int:
        """Write the bytes, or keep the error."""
        try:
            self._target.write(data)
        except OSError as error:
            self._give_up(error)
        return len(data)

    def flush(self) -> None:
        """Flush the stream, or keep the error."""
        try:
            self._target.flush()
        except OSError as error:
            self._give_up(error)

    def writable(self) -> bool:
        """Always true, even after a failure."""
        return True

    def isatty(self) -> bool:
        """Whether the stream is a terminal."""
        return self._target.isatty()

    def fileno(self) -> int:
        """The stream's descriptor."""
        return self._target.fileno()

    def _give_up(self, error: OSError) -> None:
        self.error = self.error or error
        # Or Python would fail again on exit, as it flushes what could not be written.
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), self.fileno())


def guard_streams() -> None:
    """Put guarded streams in place of `sys.stdout` and `sys.stderr`."""
    if None in (sys.stdin, sys.stdout, sys.stderr):
        from loadgen.remote.descriptors import fill_standard_descriptors

        fill_standard_descriptors()
    sys.stdout, sys.stderr = _guarded(sys.stdout, 1), _guarded(sys.stderr, 2)


def output_error() -> OSError | None:
    """Why some of standard output was lost, if any was."""
    sys.stdout.flush()
    buffer = getattr(sys.stdout, "buffer", None)
    return buffer.error if isinstance(buffer, GuardedBytes) else None


def _guarded(stream: TextIO | None, descriptor: int) -> TextIO:
    if stream is None:
        return open(descriptor, "w", encoding="utf-8", errors="backslashreplace", closefd=False)
    if not isinstance(stream, io.TextIOWrapper):
        return stream  # a program that calls us has put its own there
    return io.TextIOWrapper(
        GuardedBytes(stream.buffer), stream.encoding, "backslashreplace", line_buffering=True
    )
