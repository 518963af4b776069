"""A real `prema serve` process for tests and demos. It needs only the standard library."""

import os
import re
import subprocess
import sys
import tempfile
import time
from importlib import metadata
from pathlib import Path
from typing import IO, Self

__all__ = ["ServerProcess", "ServerStartError"]

_READY_LINE = re.compile(r"^Started\.$", re.MULTILINE)
_LISTENER_LINE = re.compile(r"^Serving (HTTP|gRPC|metrics) on (\S+)$", re.MULTILINE)
_LISTENER_VARIABLE = re.compile(r"PREMA_(HTTP|GRPC|METRICS)_(ADDRESS|PORT)")
_OWN_MESSAGE = re.compile(r"^prema: ", re.MULTILINE)
_FLOOR = re.compile(r"([\w.-]+)(?:\[.*\])?[^;]*>=([\d.]+)[^;]*")  # of a requirement with no marker
_HOW_TO_NAME = "pytest's prema_executable setting, or ServerProcess(executable=...)"
_POLL_S = 0.01
_STOP_TIMEOUT_S = 5.0


class ServerStartError(RuntimeError):
    """The server ended, or was not ready in time. The message is what it printed, or why it cannot run."""

    def __init__(self, message: str, exit_code: int | None = None) -> None:
        super().__init__(message)
        self.exit_code = exit_code


class ServerProcess:
    """Runs `prema serve ARGS` on free loopback ports for the length of a `with` block.

    Inside the block every listener is up, and `process` is the `subprocess.Popen`.

    The server reads the caller's PREMA_* variables, except those that name a port or an address.
    With `inherit_settings=False` it reads none.

    `executable` is the `prema` command of another environment, for a project whose own cannot hold
    prema's dependencies. It is a path from `cwd`, or a name on PATH.
    """

    process: "subprocess.Popen[bytes]"

    def __init__(
        self,
        *serve_args: object,
        start_timeout_s: float = 60.0,
        cwd: Path | None = None,
        inherit_settings: bool = True,
        executable: str | os.PathLike[str] | None = None,
    ) -> None:
        self._executable = executable
        self._cwd = cwd
        self._inherit_settings = inherit_settings
        self._serve_args = [str(argument) for argument in serve_args]
        self._start_timeout_s = start_timeout_s
        self._log_path: Path | None = None
        self._final_log = ""
        self._listeners: dict[str, str] = {}

    @property
    def url(self) -> str:
        """HTTP's `http://host:port`."""
        return self._listener("HTTP")

    @property
    def address(self) -> str:
        """HTTP's `host:port`, as tritonclient wants it."""
        return self.url.removeprefix("http://")

    @property
    def grpc_address(self) -> str:
        """gRPC's `host:port`."""
        return self._listener("gRPC")

    @property
    def metrics_url(self) -> str:
        """The whole URL, ending in /metrics."""
        return self._listener("metrics")

    @property
    def log(self) -> str:
        """Everything the server has printed; still there after it has stopped."""
        if self._log_path is None:
            return self._final_log
        return self._log_path.read_text(encoding="utf-8", errors="replace")

    def __enter__(self) -> Self:
        command = [*self._prema_command(), "serve", "--exit-with-stdin"]
        command += ["--http-address", "127.0.0.1", "--http-port", "0", *self._serve_args]
        # A file, because a pipe that nobody drains would block the server once full.
        descriptor, name = tempfile.mkstemp(prefix="prema-serve-", suffix=".log")
        self._log_path = Path(name)
        try:
            with os.fdopen(descriptor, "wb") as log:
                self.process = self._start(command, log)
            self._listeners = self._wait_until_ready()
        except BaseException:
            self.stop()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop()

    def stop(self) -> None:
        """Stop the server, by force if it lingers. Harmless when it has already stopped."""
        if hasattr(self, "process"):
            self.process.terminate()
            try:
                self.process.wait(_STOP_TIMEOUT_S)
            except subprocess.TimeoutExpired:
                self.process.kill()
                self.process.wait()
            finally:
                if self.process.stdin is not None:
                    self.process.stdin.close()
        if self._log_path is not None:
            self._final_log = self.log
            self._log_path.unlink()
            self._log_path = None

    def _prema_command(self) -> list[str]:
        if self._executable is None:
            # -P keeps the working directory's files from hiding a library that the server needs.
            return [sys.executable, "-P", "-m", "prema"]
        name = os.path.expanduser(self._executable)
        if os.path.dirname(name):
            name = os.path.abspath(os.path.join(self._cwd or "", name))
        return [name]

    def _environment(self) -> dict[str, str]:
        if self._inherit_settings:
            dropped = {name for name in os.environ if _LISTENER_VARIABLE.fullmatch(name)}
        else:
            dropped = {name for name in os.environ if name.startswith("PREMA_")}
        return {name: value for name, value in os.environ.items() if name not in dropped}

    def _start(self, command: list[str], log: IO[bytes]) -> "subprocess.Popen[bytes]":
        try:
            # Its own session: Ctrl-C reaches the caller, who then stops the server in order.
            return subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                cwd=self._cwd,
                env=self._environment(),
                start_new_session=True,
            )
        except OSError as error:
            if self._executable is None:
                raise
            raise ServerStartError(self._wrong_executable(str(error))) from None

    def _wrong_executable(self, reason: str) -> str:
        return (
            f"{self._executable} is not a working prema command ({reason}). Give the `prema` of an "
            f"environment that has prema with its dependencies in {_HOW_TO_NAME}."
        )

    def _why_it_ended(self, exit_code: int) -> str:
        log = self.log.strip()
        if _OWN_MESSAGE.search(log):
            return log
        if self._executable is not None:
            return self._wrong_executable(log.splitlines()[-1] if log else f"it ended with {exit_code}")
        unmet = _unmet_requirements()
        if unmet:
            return (
                f"This environment cannot run the server: it lacks {', '.join(unmet)}. Install prema "
                f"in another environment, and give that one's `prema` command in {_HOW_TO_NAME}."
            )
        return log or f"The server ended with exit code {exit_code}."

    def _listener(self, kind: str) -> str:
        if kind not in self._listeners:
            raise AttributeError(f"The server is not serving {kind}: it has not started, or was told not to.")
        return self._listeners[kind]

    def _wait_until_ready(self) -> dict[str, str]:
        deadline = time.monotonic() + self._start_timeout_s
        while time.monotonic() < deadline:
            exit_code = self.process.poll()
            if exit_code is not None:
                raise ServerStartError(self._why_it_ended(exit_code), exit_code)
            log = self.log
            if _READY_LINE.search(log):
                return dict(_LISTENER_LINE.findall(log))
            time.sleep(_POLL_S)
        raise ServerStartError(
            f"The server was not ready after {self._start_timeout_s:g} s. {self.log}".strip()
        )


def _unmet_requirements() -> list[str]:
    """prema's dependencies that are absent from this environment, or too old."""
    installed = next(iter(metadata.distributions(name="prema")), None)
    if installed is None:
        return []
    unmet = []
    for requirement in filter(None, map(_FLOOR.fullmatch, installed.requires or ())):
        name, floor = requirement.groups()
        try:
            version = metadata.version(name)
        except metadata.PackageNotFoundError:
            unmet.append(name)
            continue
        if _numbers(version) < _numbers(floor):
            unmet.append(f"{name}>={floor} (it has {version})")
    return unmet


def _numbers(version: str) -> list[int]:
    return [int(part) for part in re.findall(r"\d+", version)]
