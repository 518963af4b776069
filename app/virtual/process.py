"""The server's handle on a run's process.

Parsing, timing, scheduling and garbage collection all happen over there, so they cannot hold up a live
reply, and all the memory goes back when the run does.
"""

import asyncio
import contextlib
import pickle
import subprocess
import sys
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any
from weakref import WeakKeyDictionary

from npu_sim import SimConfig
from npu_sim.errors import suggest
from npu_sim.parts import Model

from ..errors import BadRequestError, NotFoundError, ServingError, UnavailableError
from .worker import send

_pickles: WeakKeyDictionary[Model, bytes] = WeakKeyDictionary()


class RunProcess:
    """A child process that holds one `VirtualRun`, started at the first call.

    One thread does all the talking, so calls are taken whole and in turn even if their clients hang up.
    """

    def __init__(self, config: SimConfig, seed: int) -> None:
        self._opening = (config, seed)
        self._thread = ThreadPoolExecutor(1, "run")
        self._process: subprocess.Popen[bytes] | None = None
        self._failure: str | None = None
        self._closed = False

    @property
    def failed(self) -> bool:
        """Whether the process or its engine has failed, so that every call now raises."""
        return self._failure is not None

    async def call(self, method: str, arguments: tuple[object, ...], models: Mapping[str, Model]) -> bytes:
        """Call a method of the run's `VirtualRun`. `models` are those being served now."""
        return await asyncio.wrap_future(self._thread.submit(self._call, method, arguments, models))

    def close(self) -> None:
        """Kill the process, without waiting for it."""
        self._closed = True
        if self._process is not None:
            self._process.kill()
        self._thread.submit(self._reap)
        self._thread.shutdown(wait=False)

    def _call(self, method: str, arguments: tuple[object, ...], models: Mapping[str, Model]) -> bytes:
        if not self._closed and self._failure is None:
            try:
                kind, reply = self._exchange((method, arguments), models)
            except (OSError, EOFError, pickle.UnpicklingError):
                kind, reply = "failed", "Its process ended unexpectedly; the server's log may say why."
            if isinstance(reply, ServingError):
                raise reply
            if kind == "reply":
                return bytes(reply)
            self._failure = reply
            self._reap()
        if self._closed:
            raise NotFoundError("The run was deleted, or expired, before this call was answered.")
        raise ServingError(f"The run failed. {self._failure}")

    def _exchange(self, call: object, models: Mapping[str, Model]) -> tuple[str, Any]:
        process = self._process or self._start()
        assert process.stdin and process.stdout
        if self._closed:  # while it was starting
            raise EOFError
        send(process.stdin, call)
        while True:
            kind, content = pickle.load(process.stdout)
            if kind != "model":
                return kind, content
            send(process.stdin, _packed(content, models))

    def _start(self) -> subprocess.Popen[bytes]:
        command = [sys.executable, "-P", "-m", f"{__package__}.worker"]
        try:
            # Its own group: Ctrl-C reaches only the server, which then ends its runs.
            self._process = process = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, process_group=0
            )
        except OSError as error:
            raise UnavailableError(f"The run's process could not start: {error.strerror}.") from None
        assert process.stdin
        send(process.stdin, self._opening)
        return process

    def _reap(self) -> None:
        if self._process is not None:
            with contextlib.suppress(OSError), self._process:  # leaving closes the pipes, and waits
                self._process.kill()


def _packed(name: str, models: Mapping[str, Model]) -> bytes | ServingError:
    if name not in models:
        return BadRequestError(f"model '{name[:200]}' is not being served.{suggest(name[:200], models)}")
    model = models[name]
    if model not in _pickles:
        _pickles[model] = pickle.dumps(model)
    return _pickles[model]
