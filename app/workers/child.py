"""What a worker process does: call the functions that the server sends, until its input closes.

Both ends of the pipes are ours. A client's bytes cross them only as data, and are never unpickled.
"""

import contextlib
import gc
import os
import pickle
import sys
from typing import IO

from ..errors import OUT_OF_MEMORY, ServingError, UnavailableError

_NICENESS = 10


def main() -> None:
    """Answer calls over standard input and output."""
    if sys.platform != "win32":
        os.nice(_NICENESS)  # where cores are short, small requests come first
    gc.disable()  # a parse makes millions of objects and no cycles, so collections would only slow it
    with contextlib.suppress(EOFError, BrokenPipeError, pickle.UnpicklingError):
        while True:
            _answer(sys.stdin.buffer, sys.stdout.buffer)
            gc.collect(0)


def _answer(calls: IO[bytes], answers: IO[bytes]) -> None:
    function, arguments = pickle.load(calls)
    try:
        result = function(*arguments)
    except ServingError as refusal:
        result = type(refusal)(str(refusal))  # without the frames, which hold what was parsed
    except MemoryError:
        result = UnavailableError(OUT_OF_MEMORY)
    pickle.dump(result, answers)
    answers.flush()


if __name__ == "__main__":
    main()
