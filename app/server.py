"""Starting and stopping the server process."""

import asyncio
import contextlib
import functools
import gc
import logging
import math
import os
import signal
import socket
import sys
import threading
import time
from types import FrameType

import uvicorn

from .dataplane.service import DataPlane
from .http.application import create_app, warm_up
from .http.connections import Connection, Transfers
from .listeners import Listeners
from .models.registry import Registry
from .pacing.alarm import best_alarm
from .pacing.clock import JumpingClock, PacedClock
from .pacing.lag import TICK_S
from .settings import ServerSettings
from .sockets import BACKLOG, host_and_port
from .virtual.table import RunTable

logger = logging.getLogger(__name__)

_LAST_REPLIES_S = 1  # for what was answered to leave, once nothing is pending


def run_server(settings: ServerSettings) -> None:
    """Serve until SIGTERM or Ctrl-C."""
    logging.basicConfig(format="%(message)s", level=logging.WARNING)
    logging.getLogger(__package__).setLevel(logging.INFO)
    # Bound first: a port in use is reported before any time goes on loading models.
    with contextlib.closing(Listeners(settings)) as listeners:
        registry = Registry.open(settings)
        # uvicorn raises the signal again after a graceful stop, which would spoil exit code 0.
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
        with asyncio.Runner(loop_factory=_new_loop) as runner:
            runner.run(_serve(settings, registry, listeners))


def exit_when_stdin_closes() -> None:
    """Stop the server when its standard input closes.

    A parent that holds the pipe then leaves no server behind, even if it is killed.
    """

    def watch() -> None:
        while os.read(0, 4096):
            pass
        os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=watch, daemon=True).start()


class _Server(uvicorn.Server):
    """uvicorn serves HTTP and metrics and handles signals; gRPC starts and stops in step with it."""

    def __init__(
        self,
        config: uvicorn.Config,
        dataplane: DataPlane,
        runs: RunTable,
        listeners: Listeners,
        transfers: Transfers,
    ) -> None:
        super().__init__(config)
        self._runs = runs
        self._transfers = transfers
        self._hurried = False
        self._dataplane = dataplane
        self._listeners = listeners

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await warm_up(self.config.loaded_app)
        await super().startup(sockets)
        # What exists by now lives for ever; collections that skip it delay replies far less.
        gc.freeze()
        listeners, settings = self._listeners, self._dataplane.settings
        # prema.testing reads these lines, and waits for the last.
        if listeners.grpc is not None:
            logger.info(
                "Serving gRPC on %s",
                host_and_port(settings.grpc_address or settings.http_address, listeners.grpc.port),
            )
        if listeners.metrics is not None:
            logger.info(
                "Serving metrics on http://%s/metrics", host_and_port(*listeners.metrics.getsockname()[:2])
            )
        if listeners.http is not None:
            logger.info("Serving HTTP on http://%s", host_and_port(*listeners.http.getsockname()[:2]))
        logger.info("Started.")

    async def on_tick(self, counter: int) -> bool:
        self._dataplane.lag.tick()
        self._transfers.sweep(TICK_S)
        if self._listeners.grpc is not None:
            self._listeners.grpc.sweep(TICK_S)
        return await super().on_tick(counter)

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        if self.should_exit:
            self._hurried = True
        else:
            self._dataplane.stopping = True
            super().handle_exit(sig, frame)

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        await self._drain()
        self._dataplane.abandon()
        self._runs.close()
        self._transfers.end_all()
        grpc = self._listeners.grpc
        stopping = [] if grpc is None else [grpc.stop(_LAST_REPLIES_S)]
        await asyncio.gather(super().shutdown(sockets), *stopping)

    async def _drain(self) -> None:
        """Wait for the pending requests, up to the exit timeout.

        Every port stays open meanwhile, so that a probe sees a server that is alive and not ready.
        """
        dataplane = self._dataplane
        timeout_s = dataplane.settings.exit_timeout_s
        deadline_s = time.monotonic() + timeout_s
        if dataplane.pending:
            logger.info(
                "Stopping: %d request(s) have %d s to finish. A second signal ends them now.",
                dataplane.pending,
                timeout_s,
            )
        while self._has_work():
            if self._hurried or time.monotonic() >= deadline_s:
                logger.warning("Stopped with %d request(s) unfinished.", dataplane.pending)
                return
            await asyncio.sleep(TICK_S)
            await self.on_tick(1)

    def _has_work(self) -> bool:
        transfers, grpc = self._transfers, self._listeners.grpc
        if self._dataplane.pending or transfers.leaving or (grpc is not None and grpc.busy):
            return True
        return len(self.server_state.tasks) > transfers.unfinished_bodies


async def _serve(settings: ServerSettings, registry: Registry, listeners: Listeners) -> None:
    speed = settings.speed
    clock = JumpingClock() if speed is None else PacedClock(speed, best_alarm())
    dataplane = DataPlane(settings, registry, clock)
    runs = RunTable(dataplane)
    transfers = Transfers(settings.transfer_timeout_s)
    metrics_port = None if listeners.metrics is None else listeners.metrics.getsockname()[1]
    config = uvicorn.Config(
        create_app(dataplane, runs, transfers, metrics_port),
        http=functools.partial(Connection, transfers),  # type: ignore[arg-type]
        interface="asgi3",
        lifespan="off",
        ws="none",
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        date_header=False,
        backlog=BACKLOG,
        timeout_keep_alive=math.ceil(settings.idle_timeout_s),
        timeout_graceful_shutdown=_LAST_REPLIES_S,
    )
    if settings.allow_grpc:
        await listeners.start_grpc(dataplane)
    for warning in settings.flag_warnings:
        logger.warning("%s", warning)
    logger.info(
        "Simulated NPU: policy %s, mechanism %s, speed %s. Outputs are made up. Live page: /  Routes: /docs",
        settings.config.policy_name,
        settings.config.mechanism,
        "max" if speed is None else f"{speed:g}",
    )
    logger.info("Models: %s", ", ".join(registry.names()) or "none yet")
    polling = asyncio.create_task(_follow_repositories(settings, registry))
    with (
        contextlib.closing(dataplane.engine),
        contextlib.closing(runs),
        contextlib.closing(dataplane.workers),
    ):
        await _Server(config, dataplane, runs, listeners, transfers).serve(listeners.sockets)
    polling.cancel()


async def _follow_repositories(settings: ServerSettings, registry: Registry) -> None:
    while settings.model_control_mode == "poll":
        await asyncio.sleep(settings.repository_poll_s)
        try:
            await registry.poll()
        except Exception:
            logger.exception("Polling the model repository failed, and will be tried again.")


def _new_loop() -> asyncio.AbstractEventLoop:
    if sys.platform == "win32":
        return asyncio.new_event_loop()
    import uvloop

    return uvloop.new_event_loop()
