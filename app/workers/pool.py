"""The server's handle on its worker processes."""

import asyncio
import contextlib
import pickle
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from ..errors import OUT_OF_MEMORY, STOPPED, ServingError, UnavailableError

_LIGHT_BYTES = 4 * 2**20
_MAX_IN_PLACE_BYTES = 32 * 2**20  # in all, so that a worker that is slow to start cannot cost the loop much

_Result = TypeVar("_Result")


class Workers:
    """Two processes, each started when first needed. The second keeps light work from waiting for heavy."""

    def __init__(self) -> None:
        self._light, self._heavy = _Worker(), _Worker()
        self._in_place_bytes = 0

    async def call(self, size_bytes: int, function: Callable[..., _Result], *arguments: object) -> _Result:
        """Call a module's function on `size_bytes` of data. Its `ServingError` is raised here."""
        worker = self._light if size_bytes <= _LIGHT_BYTES else self._heavy
        if worker is self._light and not worker.prepare(function) and self._may_do_in_place(size_bytes):
            try:
                return function(*arguments)
            except MemoryError:
                raise UnavailableError(OUT_OF_MEMORY) from None
        result: _Result = await worker.call(function, arguments)
        if isinstance(result, ServingError):
            raise type(result)(str(result))  # a new one: this frame and the old would keep each other alive
        return result

    def close(self) -> None:
        """Kill both processes. Calls that wait for them get a 503."""
        self._light.close()
        self._heavy.close()

    def _may_do_in_place(self, size_bytes: int) -> bool:
        """Count work against what the event loop may do itself, and say whether it fits.

        Light work takes a tenth of the time that a worker needs to start, so it does not wait for one.
        """
        self._in_place_bytes += size_bytes
        return self._in_place_bytes <= _MAX_IN_PLACE_BYTES


class _Worker:
    """One worker process.

    One thread does all the talking, so calls are taken whole and in turn even if their clients hang up.
    """

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "worker")
        self._process: subprocess.Popen[bytes] | None = None
        self._closed = False
        self._imports: dict[str, Future[Any]] = {}

    def prepare(self, function: Callable[..., object]) -> bool:
        """Have the process start and import the function's module. True once it has."""
        module = function.__module__
        if module not in self._imports:
            # Unpickling the argument does the import.
            self._imports[module] = self._thread.submit(self._exchange, (callable, (function,)))
            return False
        return self._imports[module].done()

    async def call(self, function: object, arguments: tuple[object, ...]) -> Any:
        return await asyncio.wrap_future(self._thread.submit(self._exchange, (function, arguments)))

    def close(self) -> None:
        self._closed = True
        process = self._process
        if process is not None:
            process.kill()
            self._thread.submit(self._reap)

    def _exchange(self, call: object) -> Any:
        if self._closed:
            return UnavailableError(STOPPED)
        try:
            process = self._running_process()
            assert process.stdin and process.stdout
            pickle.dump(call, process.stdin)  # large bytes go straight to the pipe, without the GIL
            process.stdin.flush()
            return pickle.load(process.stdout)
        except (OSError, EOFError, MemoryError, pickle.UnpicklingError):
            self._reap()
            if self._closed:
                return UnavailableError(STOPPED)
            return UnavailableError(
                "The process that handles large requests failed, perhaps for lack of memory. "
                "Try again, or send the tensors in the binary format"
            )

    def _running_process(self) -> "subprocess.Popen[bytes]":
        if self._process is None or self._process.poll() is not None:
            self._reap()
            command = [sys.executable, "-P", "-m", f"{__package__}.child"]
            # Its own group: Ctrl-C reaches only the server, which then ends its workers.
            self._process = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, process_group=0
            )
        return self._process

    def _reap(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            with contextlib.suppress(OSError), process:  # leaving closes the pipes, and waits
                process.kill()
