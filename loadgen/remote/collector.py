"""Keeps the garbage collector's long pauses out of a live replay."""

import gc
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

# Python 3.12 starts with a few hundred objects frozen. A program that calls gc.freeze() has many thousands.
_FROZEN_BY_PYTHON_AT_MOST = 2000

_lock = threading.Lock()
_restore = ExitStack()
_replays = 0


@contextmanager
def no_full_collections() -> Iterator[None]:
    """A block without automatic full collections: one over thousands of waiting requests stops sending for 100 ms.

    The settings are the whole process's, so of replays that overlap, the last to end puts them back.
    """
    global _replays
    with _lock:
        if _replays == 0:
            _restore.callback(gc.set_threshold, *gc.get_threshold())
            gc.set_threshold(700, 10, 1 << 30)
            # Unfreezing is all or nothing, and would undo the program's own freeze.
            if gc.get_freeze_count() <= _FROZEN_BY_PYTHON_AT_MOST:
                gc.freeze()
                _restore.callback(gc.unfreeze)
        _replays += 1
    try:
        yield
    finally:
        with _lock:
            _replays -= 1
            if _replays == 0:
                _restore.close()
