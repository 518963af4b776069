"""Where a sweep's runs happen: on local cores, or on a Dask cluster."""

import logging
import multiprocessing
import os
import re
import signal
import socket
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from contextlib import contextmanager
from importlib.metadata import version
from typing import Any, Protocol
from urllib.parse import urlsplit

from loadgen.studies.pickling import carry_out
from npu_sim.errors import InputError, PremaError, missing_extra

_CONNECT_TIMEOUT_S = 10
_NO_WORKERS_TIMEOUT_S = 60
_MOST_JOBS_ON_WINDOWS = 61  # ProcessPoolExecutor refuses more


class Executor(Protocol):
    """Some workers that carry out packed tasks."""

    def submit(self, packed_task: bytes) -> Future[bytes]:
        """Start a task. The future gives its packed result."""

    def capacity(self) -> int:
        """How many runs it can do at once. Raises if it can no longer do any."""

    def close(self) -> None:
        """Abandon whatever is still running."""


class LocalExecutor:
    """Worker processes on this machine: `jobs` of them, or one for each core."""

    def __init__(self, jobs: int | None) -> None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        self._jobs = jobs or cores or 1
        if sys.platform == "win32":
            self._jobs = min(self._jobs, _MOST_JOBS_ON_WINDOWS)
        self._others = set(multiprocessing.active_children())
        with _terminal_signals_blocked():  # this starts multiprocessing's own helper process
            self._pool = ProcessPoolExecutor(self._jobs, multiprocessing.get_context("spawn"), _follow_parent)

    def submit(self, packed_task: bytes) -> Future[bytes]:
        """Start a task in a worker process."""
        with _terminal_signals_blocked():
            return self._pool.submit(carry_out, packed_task)

    def capacity(self) -> int:
        """The number of worker processes."""
        return self._jobs

    def close(self) -> None:
        """Kill the workers, busy or not."""
        for worker in set(multiprocessing.active_children()) - self._others:
            worker.kill()
        self._pool.shutdown(cancel_futures=True)


@contextmanager
def _terminal_signals_blocked() -> Iterator[None]:
    """A child started meanwhile inherits the block, so Ctrl-C or a hang-up cannot catch it even as it starts."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT, signal.SIGHUP])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _follow_parent() -> None:
    """Ctrl-C is the parent's to handle; and however the parent ends, its workers end too."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent = multiprocessing.parent_process()
    assert parent is not None

    def watch() -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


class DaskExecutor:
    """The workers of a Dask cluster. Dask itself runs a task again when its worker dies."""

    def __init__(self, address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise missing_extra("dask", "--cluster") from None
        logging.getLogger("distributed").setLevel(logging.CRITICAL)
        warnings.filterwarnings("ignore", "Sending large graph")
        if not re.fullmatch(r"(tcp://|tls://)?([\w.-]+|\[[\da-fA-F:]+\])(:\d{1,5})?", address):
            raise InputError(
                f"--cluster {address} is not a scheduler's address. Write it like tcp://127.0.0.1:8786."
            )
        self._address = address
        dask: Any = distributed
        try:
            # Dask's client is slow to give up on an address, and noisy when it does.
            target = urlsplit(f"//{address.rpartition('//')[2]}")
            _wait_for_listener(target.hostname or "", target.port or 8786)
            self._client = dask.Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
        except (OSError, ValueError, TypeError, OverflowError):
            raise InputError(
                f"No Dask scheduler answers at {address}. Start `dask scheduler`, or change --cluster."
            ) from None
        self._executor = self._client.get_executor(pure=False)
        self._workers_seen_s = time.perf_counter()
        # By name, because a worker without prema could not unpickle a function of ours.
        for worker, found in self._client.run(version, "prema", on_error="return").items():
            if found != version("prema"):
                self.close()
                found = "no prema" if isinstance(found, Exception) else f"prema {found}"
                raise InputError(
                    f"Dask worker {worker} has {found}. Install prema {version('prema')} on every worker."
                )

    def submit(self, packed_task: bytes) -> Future[bytes]:
        """Send a task to the cluster."""
        future: Future[bytes] = self._executor.submit(carry_out, packed_task)
        return future

    def capacity(self) -> int:
        """The cluster's threads. Raises if the scheduler has gone, or has long had no workers."""
        try:
            threads: int = sum(self._client.nthreads().values())
        except (OSError, AttributeError, RuntimeError):
            raise PremaError(f"The Dask scheduler at {self._address} has gone.") from None
        if threads:
            self._workers_seen_s = time.perf_counter()
        elif time.perf_counter() - self._workers_seen_s > _NO_WORKERS_TIMEOUT_S:
            raise PremaError(
                f"The Dask cluster at {self._address} has no workers. Start `dask worker {self._address}`."
            )
        return max(threads, 1)

    def close(self) -> None:
        """Leave the cluster, which drops our tasks."""
        self._client.close()


def _wait_for_listener(host: str, port: int) -> None:
    """A scheduler that was started a moment ago may not be listening yet."""
    deadline_s = time.perf_counter() + _CONNECT_TIMEOUT_S / 2
    while True:
        try:
            return socket.create_connection((host, port), _CONNECT_TIMEOUT_S).close()
        except ConnectionRefusedError:
            if time.perf_counter() > deadline_s:
                raise
            time.sleep(0.1)
