"""The data plane's front door: a checked request goes onto the NPU, and its result comes back."""

from __future__ import annotations

import asyncio
import contextlib
import dataclasses
import random
import time
from typing import TYPE_CHECKING, Any, NamedTuple

from npu_sim.errors import InputError, PolicyError, require_known
from npu_sim.scheduling.policies.builtin import POLICIES
from npu_sim.scheduling.task import format_pauses

from ..monitoring.recent import RecentTasks
from ..monitoring.statistics import Statistics
from ..workers.pool import Workers
from .diagnostics import Diagnostics
from .errors import (
    STOPPED,
    BadRequestError,
    NotFoundError,
    QueueError,
    ServingError,
    UnavailableError,
)
from .faults import FaultInjector
from .limits import MAX_ID_LENGTH
from .outputs import Output, plan_outputs
from .pacing.lateness import LATE_NS, Lateness
from .pacing.live import LiveNpu, Ticket
from .request import InferRequest, check_inputs

if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator

    from npu_sim.models.model import Model
    from npu_sim.scheduling.policies.base import Policy
    from npu_sim.scheduling.task import Job
    from npu_sim.timing.costs import Work

    from ..settings import ServerSettings
    from .models.registry import Registry
    from .pacing.clock import Clock

_QUOTE_SLICE_NS = 200_000  # how long quoting may hold the event loop before it lets replies out
_QUOTE_PAUSE_S = 0.001


class Inference(NamedTuple):
    """An accepted request. Await `DataPlane.wait`, then ask `DataPlane.result`."""

    ticket: Ticket
    outputs: list[Output]
    delay_s: float = 0.0  # injected


class DataPlane:
    def __init__(self, settings: ServerSettings, registry: Registry, clock: Clock) -> None:
        self.settings = settings
        self.registry = registry
        self.statistics = Statistics(settings, registry)
        self.recent = RecentTasks()
        self.npu = LiveNpu(settings.config, clock, self._record)
        self.injector = FaultInjector(settings.faults, settings.seed)
        self.diagnostics = Diagnostics(registry)
        self.lateness = Lateness()
        self.workers = Workers()
        self.stopping = False
        self._held_back = 0  # replies that wait for an injected delay, or for room to leave
        self._abandoned: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._hardware = settings.config.hardware
        registry.on_change = self._models_changed

    @property
    def ready(self) -> bool:
        return not self.stopping and not (self.settings.strict_readiness and self.registry.missing)

    @property
    def pending(self) -> int:
        """Requests that were accepted, and whose replies are not yet due."""
        return self.npu.unfinished + self._held_back

    @contextlib.contextmanager
    def holding_back(self) -> Iterator[None]:
        """Count a request as pending although its job has ended."""
        self._held_back += 1
        try:
            yield
        finally:
            self._held_back -= 1

    def abandon(self) -> None:
        """Answer every pending request now, with a 503."""
        self._abandoned.set_result(None)
        self.workers.close()
        self.npu.abandon(UnavailableError(STOPPED))

    def begin(self, model: Model, request: InferRequest) -> Inference:
        """Everything that can be wrong with a request is found here, before it takes NPU time."""
        if self.stopping:
            raise UnavailableError("The server is stopping, and takes no new requests")
        if len(request.id) > MAX_ID_LENGTH:
            raise BadRequestError(f"the request's 'id' exceeds the limit of {MAX_ID_LENGTH} characters")
        batch, input_length = check_inputs(model, request.inputs)
        priority, timeout_us, sla_us, output_length = request.parameters
        if not output_length and model.lengths is not None and model.lengths.has_output:
            uniform = random.Random(f"{self.settings.seed}:{self.npu.arrivals}").random()
            output_length = model.lengths.draw_output(input_length or model.lengths.median_input, uniform)
        work = self._work(model, batch, input_length, output_length)
        outputs = plan_outputs(
            model, request, batch, work.output_length or input_length, self.settings.max_output_bytes
        )
        if self.pending >= self.settings.max_pending_requests:
            self.statistics.record_refusal(model, priority, "REJECTED")
            raise UnavailableError(
                f"Exceeds maximum queue size: the server has {self.pending} requests pending. "
                "Send fewer at once, or raise --max-pending-requests"
            )
        delay_s = 0.0
        if self.injector.active:
            fails, delay_s = self.injector.draw()
            if fails:
                self.statistics.record_refusal(model, priority, "OTHER")
                raise UnavailableError("Injected fault: this request was chosen to fail")
        shape_key = None
        if model.queue.preferred_batch_sizes:
            shape_key = frozenset((tensor.name, *tensor.shape[1:]) for tensor in request.inputs)
        try:
            ticket = self.npu.submit(work, priority, sla_us * 1000, timeout_us * 1000, shape_key)
        except ServingError:
            self.statistics.record_refusal(model, priority, "BACKEND")
            raise
        return Inference(ticket, outputs, delay_s)

    async def wait(self, inference: Inference) -> None:
        """Until the reply may leave. Cancelling the task that waits cancels the request."""
        try:
            await inference.ticket.ended
        except asyncio.CancelledError:
            self.npu.cancel(inference.ticket)
            raise
        if inference.delay_s and inference.ticket.job.status == "ok":
            await self._delay(inference.delay_s)

    def result(self, inference: Inference) -> dict[str, Any]:
        """The reply's parameters, in virtual time. Raises if the job did not succeed."""
        job, arrival_ns, ended = inference.ticket
        ended.result()
        if job.status != "ok":
            raise QueueError(job.reason or f"The request ended as {job.status}", arrival_ns)
        to_ns = self._hardware.cycles_to_ns
        parameters: dict[str, Any] = {
            "arrival_ns": arrival_ns,
            "latency_ns": to_ns(job.finish_cycle - job.arrival_cycle),
            "queue_ns": to_ns(job.start_cycle - job.arrival_cycle),
            "isolated_ns": to_ns(job.work.isolated_cycles),
            "predicted_ns": to_ns(job.work.predicted_cycles),
            "preemptions": job.preemptions,
            "priority": job.priority,
            "output_length": job.work.output_length,
            "npu": job.npu,
        }
        if job.preemptions:
            parameters["pauses"] = format_pauses(job, self._hardware)
        if job.batch is not None:
            parameters["batch_size"] = job.batch.work.batch
        if speed := self.settings.speed:
            overdue_ns = self.npu.latest_ns - arrival_ns - parameters["latency_ns"]
            if (late_ns := overdue_ns / speed - inference.delay_s * 1e9) >= LATE_NS:
                parameters["wall_late_ns"] = round(late_ns)
                self.lateness.note_reply(round(late_ns))
        return parameters

    def known_policy(self, name: str) -> str | type[Policy]:
        """A name from a request is only ever looked up, never imported."""
        started_with = self.settings.config
        policies = {each: each for each in POLICIES} | {started_with.policy_name: started_with.policy}
        require_known("policy", [name], policies)
        return policies[name]

    def switch_scheduler(self, policy: str | None, mechanism: str | None) -> None:
        """None keeps what is in force."""
        config = self.npu.config
        try:
            if policy is not None:
                config = dataclasses.replace(config, policy=self.known_policy(policy))
            if mechanism is not None:
                config = dataclasses.replace(config, mechanism=mechanism)
        except InputError as error:
            raise BadRequestError(str(error)) from None
        try:
            self.npu.switch(config)
        except PolicyError as error:
            raise ServingError(f"The scheduler was not switched: {error}") from None

    async def quote(self, shapes: Iterable[tuple[str, int, int, int]]) -> list[Work]:
        """What each (model, batch, input length, output length) costs. Nothing is run."""
        works = []
        ended_before = self.npu.arrivals - self.npu.unfinished
        resumed_ns = time.perf_counter_ns()
        for index, (name, *sizes) in enumerate(shapes):
            try:
                works.append(self._work(self.registry.find(name), *sizes))
            except (BadRequestError, NotFoundError) as error:
                raise type(error)(f"shapes[{index}]: {error}") from None
            if time.perf_counter_ns() - resumed_ns > _QUOTE_SLICE_NS:
                # A live request needs several turns of the loop, so with any about, really pause.
                await asyncio.sleep(_QUOTE_PAUSE_S if self.npu.arrivals > ended_before else 0)
                resumed_ns = time.perf_counter_ns()
        return works

    async def _delay(self, delay_s: float) -> None:
        due_s = time.perf_counter() + delay_s
        with self.holding_back():
            while (left_s := due_s - time.perf_counter()) > 0:  # uvloop's timers can fire early
                if self._abandoned.done():
                    raise UnavailableError(STOPPED)
                await asyncio.wait([self._abandoned], timeout=left_s)

    def _record(self, job: Job) -> None:
        self.statistics.record(job)
        self.recent.record(job)

    def _models_changed(self) -> None:
        self.statistics.follow_registry()
        self.npu.forget_prices()

    def _work(self, model: Model, batch: int, input_length: int, output_length: int) -> Work:
        try:
            return self.npu.costs.work(model, batch, input_length, output_length)
        except InputError as error:
            raise BadRequestError(str(error)) from None
