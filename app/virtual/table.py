"""The server's runs: how they are made, found, limited and let go."""

import asyncio
import time
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from npu_sim import SimConfig
from npu_sim.errors import InputError, require_known, require_number
from npu_sim.parts import PRESETS

from ..dataplane.service import DataPlane
from ..errors import BadRequestError, ConflictError, NotFoundError, TooManyError, UnavailableError
from .limits import EXPIRY_S, MAX_RUNS
from .process import RunProcess
from .schemas import NewRun, RunInfo

_SWEEP_S = 10


@dataclass
class _RunEntry:
    asked: Mapping[str, Any]
    info: RunInfo
    process: RunProcess
    used_s: float


class RunTable:
    """The virtual-clock runs that exist, by id. A run that is left unused expires."""

    def __init__(self, dataplane: DataPlane, now_s: Callable[[], float] = time.monotonic) -> None:
        self._dataplane = dataplane
        self._now_s = now_s
        self._runs: dict[str, _RunEntry] = {}
        self._timing_process: RunProcess | None = None
        self._timing_used_s = 0.0
        self._sweep: asyncio.TimerHandle | None = None

    def create(self, asked: NewRun) -> RunInfo:
        """Create a run, or find the one that has the same id and config."""
        self._expire()
        name = asked.id or uuid.uuid4().hex
        if name in self._runs:
            if self._runs[name].asked != asked.config:
                raise ConflictError(f"Run '{name}' exists with another config. Delete it, or change the id.")
            return self.info(name)
        try:
            config, seed = self._configure(asked.config)
        except InputError as error:
            raise BadRequestError(f"config: {error}") from None
        if len(self._runs) >= MAX_RUNS:
            raise TooManyError(
                f"The server has {MAX_RUNS} runs, which is its limit. Delete one, or wait: a run expires "
                f"{EXPIRY_S} s after its last call."
            )
        info = RunInfo(id=name, config={**config.to_json(), "seed": seed})
        self._runs[name] = _RunEntry(asked.config, info, RunProcess(config, seed), self._now_s())
        self._expire()
        return info

    def info(self, name: str) -> RunInfo:
        """A run's id and configuration. Asking puts off its expiry."""
        return self._use(name).info

    def list_runs(self) -> list[RunInfo]:
        """Every run's id and configuration. Listing them does not put off their expiry."""
        self._expire()
        return [run.info for run in self._runs.values()]

    async def call(self, name: str, method: str, *arguments: object) -> bytes:
        """Call a method of a run's `VirtualRun`, in its process, and return the JSON answer."""
        run, registry = self._use(name), self._dataplane.registry
        models = {each: registry.for_any_policy(each) for each in registry.names()}
        try:
            return await run.process.call(method, arguments, models)
        except NotFoundError:
            if self._dataplane.stopping:
                raise UnavailableError("The server stopped before this call was answered.") from None
            raise
        finally:
            run.used_s = self._now_s()

    async def time_shapes(
        self, shapes: list[tuple[str, int, int, int]], policy: str | None, npus: int | None
    ) -> bytes:
        """A quote as JSON, worked out in another process. The policy and the NPUs are by default the server's.

        Thousands of timings in the server's own memory would lengthen its garbage collections.
        """
        config = self._dataplane.engine.config
        try:
            changes = {
                "policy": self._dataplane.known_policy(policy or config.policy_name),
                "npus": npus or config.npus,
            }
        except InputError as error:
            raise BadRequestError(str(error)) from None
        names = dict.fromkeys(shape[0] for shape in shapes)
        models = {name: self._dataplane.registry.for_any_policy(name) for name in names}
        self._timing_used_s = self._now_s()
        if self._timing_process is None or self._timing_process.failed:
            self._drop_timing_process()
            self._timing_process = RunProcess(self._dataplane.settings.config, 0)
        process = self._timing_process
        self._expire()
        return await process.call("time_shapes", (shapes, changes), models)

    def delete(self, name: str) -> None:
        """End a run and its process. Harmless if it has gone."""
        run = self._runs.pop(name, None)
        if run is not None:
            run.process.close()

    def close(self) -> None:
        """End every run, and the process that times shapes."""
        for name in list(self._runs):
            self.delete(name)
        self._drop_timing_process()

    def _drop_timing_process(self) -> None:
        if self._timing_process is not None:
            self._timing_process.close()
            self._timing_process = None

    def _use(self, name: str) -> _RunEntry:
        self._expire()
        if name not in self._runs:
            raise NotFoundError(
                f"There is no run '{name[:64]}'. Runs end with the server, or {EXPIRY_S} s after their last "
                "call. Create one with POST /v2/npu/runs."
            )
        self._runs[name].used_s = self._now_s()
        return self._runs[name]

    def _expire(self) -> None:
        for name, run in list(self._runs.items()):
            if self._now_s() - run.used_s > EXPIRY_S:
                self.delete(name)
        if self._now_s() - self._timing_used_s > EXPIRY_S:
            self._drop_timing_process()
        if self._sweep is not None:
            self._sweep.cancel()
        if self._runs or self._timing_process:
            self._sweep = asyncio.get_running_loop().call_later(_SWEEP_S, self._expire)

    def _configure(self, asked: Mapping[str, Any]) -> tuple[SimConfig, int]:
        """A run's configuration and seed: the server's own, with the keys asked for in their place.

        `speed` is passed over, so that the reply of /v2/npu/config can be sent back as it is.
        """
        own = {**self._dataplane.engine.config.to_json(), "seed": self._dataplane.settings.seed}
        require_known("key", asked, [*own, "speed"])
        values = own | dict(asked)
        hardware = values["hardware"]
        if isinstance(hardware, dict):
            values["hardware"] = own["hardware"] | hardware
        else:
            require_known("hardware preset", [hardware], PRESETS)
            values["hardware"] = SimConfig(hardware=PRESETS[hardware]).to_json()["hardware"]
        values["policy"] = self._dataplane.known_policy(values["policy"])
        require_number("seed", values["seed"], 0, 2**64 - 1, whole=True)
        return SimConfig.from_json(values), values["seed"]
