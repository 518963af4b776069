"""The data plane's front door: a checked request goes onto the NPU, and its result comes back."""

from __future__ import annotations

import asyncio
import contextlib
import dataclasses
import time
from typing import TYPE_CHECKING, Any

from npu_sim import InputError, PolicyError, Request
from npu_sim.errors import require_known
from npu_sim.parts import POLICY_NAMES

from ..errors import (
    STOPPED,
    BadRequestError,
    NotFoundError,
    ServingError,
    UnavailableError,
)
from ..faults import FaultInjector
from ..limits import MAX_ECHO_BYTES, MAX_ID_LENGTH
from ..monitoring.recent import RecentSpans
from ..monitoring.statistics import Statistics
from ..pacing.lag import LATE_NS, WallClockLag
from ..pacing.live import LiveEngine
from ..workers.pool import Workers
from .budget import Budget
from .diagnostics import Diagnostics
from .inference import Inference
from .outputs import plan_outputs
from .request import InferRequest, check_tensors

if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator

    from npu_sim import Work
    from npu_sim.parts import Model

    from ..models.registry import Registry
    from ..pacing.clock import Clock
    from ..settings import ServerSettings

_TIMING_SLICE_NS = 200_000  # how long timing shapes may hold the event loop before it lets replies out
_TIMING_PAUSE_S = 0.001


class DataPlane:
    """The server's core, which HTTP and gRPC share: it checks requests, runs them and counts them.

    A transport calls `begin`, awaits `wait`, and then builds its reply from `result`. One that streams
    takes each response from `responses.responses` instead.
    """

    def __init__(self, settings: ServerSettings, registry: Registry, clock: Clock) -> None:
        self.settings = settings
        self.registry = registry
        self.statistics = Statistics(settings, registry)
        self.recent = RecentSpans()
        self.engine = LiveEngine(
            settings.config,
            clock,
            settings.seed,
            self.statistics.record,
            self.recent.record,
            self.statistics.record_step,
        )
        self.injector = FaultInjector(settings.faults, settings.seed)
        self.diagnostics = Diagnostics(registry)
        self.lag = WallClockLag()
        self.workers = Workers()
        self.stopping = False
        echo_bytes = max(MAX_ECHO_BYTES, 2 * settings.max_output_bytes)
        self._echoes = Budget(echo_bytes, "--max-output-size", "The inputs that wait to be echoed")
        self._held_back = 0  # replies that wait for an injected delay, or for room to leave
        self._abandoned: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        registry.on_change = self._models_changed

    @property
    def ready(self) -> bool:
        """Whether the readiness probe passes."""
        return not self.stopping and not (self.settings.strict_readiness and self.registry.missing)

    @property
    def pending(self) -> int:
        """Requests that were accepted, and whose replies are not yet due."""
        return self.engine.unfinished + self._held_back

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
        self.engine.abandon(UnavailableError(STOPPED))

    def begin(self, model: Model, request: InferRequest) -> Inference:
        """Check a request, and submit it to the engine.

        Everything that can be wrong with a request is found here, before it takes NPU time.
        """
        if self.stopping:
            _refuse_unless_in_sequence(model, request)
        if len(request.id) > MAX_ID_LENGTH:
            raise BadRequestError(f"the request's 'id' exceeds the limit of {MAX_ID_LENGTH} characters")
        batch, input_length = check_tensors(model, request)
        asked = _engine_request(model, request, batch, input_length)
        try:
            work = self.engine.work_for(asked)
        except InputError as error:
            raise BadRequestError(str(error)) from None
        outputs = plan_outputs(work, request, input_length, self.settings.max_output_bytes)
        if self.pending >= self.settings.max_pending_requests:
            self.statistics.record_refusal(asked, "REJECTED")
            raise UnavailableError(
                f"Exceeds maximum queue size: the server has {self.pending} requests pending. "
                "Send fewer at once, or raise --max-pending-requests"
            )
        for tensor in request.inputs:
            if tensor.kept is not None:
                self._echoes.take_for(tensor.kept, len(tensor.kept.packed))
        delay_s = 0.0
        if self.injector.active:
            fails, delay_s = self.injector.draw()
            if fails:
                self.statistics.record_refusal(asked, "OTHER")
                raise UnavailableError("Injected fault: this request was chosen to fail")
        try:
            ticket = self.engine.submit(asked)
        except ServingError:
            self.statistics.record_refusal(asked, "BACKEND")
            raise
        return Inference(ticket, outputs, request.parameters, delay_s)

    async def wait(self, inference: Inference) -> None:
        """Wait until the reply may leave. Cancelling the task that waits cancels the request."""
        try:
            result = await inference.ticket.ended
        except asyncio.CancelledError:
            self.engine.cancel(inference.ticket)
            raise
        if inference.delay_s and result.status == "ok":
            await self.delay(inference.delay_s)

    def withdraw(self, inference: Inference) -> None:
        """Cancel a request whose outcome nobody will ask for. Harmless if it has ended."""
        ended = inference.ticket.ended
        if not ended.cancel() and not ended.cancelled():
            ended.exception()  # or asyncio would log one that was never read
        self.engine.cancel(inference.ticket)

    def result(self, inference: Inference, *, judge_lateness: bool = True) -> dict[str, Any]:
        """The reply's parameters, in virtual time. Raises if the job did not succeed."""
        arrival_ns, result = inference.ticket.arrival_ns, inference.ticket.ended.result()
        parameters = inference.reply_parameters(result)
        if self.settings.speed and judge_lateness:
            overdue_ns = self.engine.latest_ns - arrival_ns - result.latency_ns
            late_ns = overdue_ns / self.settings.speed - inference.delay_s * 1e9
            if late_ns >= LATE_NS:
                parameters["wall_late_ns"] = round(late_ns)
                self.lag.note_reply(round(late_ns))
        return parameters

    def known_policy(self, name: str) -> str | type:
        """The policy that a client names. The name is only ever looked up, never imported."""
        started_with = self.settings.config
        policies = {each: each for each in POLICY_NAMES} | {started_with.policy_name: started_with.policy}
        require_known("policy", [name], policies)
        return policies[name]

    def switch_scheduler(self, policy: str | None, mechanism: str | None) -> None:
        """Change the live engine's policy, mechanism or both. None keeps what is in force."""
        config = self.engine.config
        try:
            if policy is not None:
                config = dataclasses.replace(config, policy=self.known_policy(policy))
            if mechanism is not None:
                config = dataclasses.replace(config, mechanism=mechanism)
        except InputError as error:
            raise BadRequestError(str(error)) from None
        self.registry.check_switch(config)
        try:
            self.engine.switch(config)
        except PolicyError as error:
            raise ServingError(f"The scheduler was not switched: {error}") from None
        self.registry.switch(config)

    async def time_shapes(self, shapes: Iterable[tuple[str, int, int, int]]) -> list[Work]:
        """The timed work of each (model, batch, input length, output length). Nothing is run."""
        works = []
        ended_before = self.engine.arrivals - self.engine.unfinished
        resumed_ns = time.perf_counter_ns()
        for index, (name, *sizes) in enumerate(shapes):
            try:
                works.append(self._work(self.registry.find(name), *sizes))
            except (BadRequestError, NotFoundError) as error:
                raise type(error)(f"shapes[{index}]: {error}") from None
            if time.perf_counter_ns() - resumed_ns > _TIMING_SLICE_NS:
                # A live request needs several turns of the loop, so one turn is enough only if there are none.
                await asyncio.sleep(_TIMING_PAUSE_S if self.engine.arrivals > ended_before else 0)
                resumed_ns = time.perf_counter_ns()
        return works

    async def delay(self, delay_s: float) -> None:
        """Hold a reply back for an injected delay, on the wall clock."""
        due_s = time.perf_counter() + delay_s
        with self.holding_back():
            left_s = delay_s
            while left_s > 0:  # uvloop's timers can fire early
                if self._abandoned.done():
                    raise UnavailableError(STOPPED)
                await asyncio.wait([self._abandoned], timeout=left_s)
                left_s = due_s - time.perf_counter()

    def _models_changed(self) -> None:
        self.statistics.follow_registry()
        self.engine.forget_timings()

    def _work(self, model: Model, batch: int, input_length: int, output_length: int) -> Work:
        try:
            return self.engine.costs.work(model, batch, input_length, output_length)
        except InputError as error:
            raise BadRequestError(str(error)) from None


def _refuse_unless_in_sequence(model: Model, request: InferRequest) -> None:
    """A stopping server takes only the later requests of sequences, so that those can finish."""
    mark = request.parameters.sequence
    if not model.needs_sequence:
        raise UnavailableError("The server is stopping, and takes no new requests")
    if mark.start or not mark.id:
        raise UnavailableError(
            "Server is stopping, scheduler for model has stopped accepting new inference requests"
        )


def _engine_request(model: Model, request: InferRequest, batch: int, input_length: int) -> Request:
    """The request as the engine takes it. Its arrival is stamped when it is submitted."""
    parameters = request.parameters
    return Request(
        model,
        arrival_ns=0,
        priority=parameters.priority_name or parameters.priority,
        batch=batch,
        input_length=input_length,
        output_length=parameters.output_length,
        sla_ns=1000 * parameters.sla_us,
        timeout_ns=1000 * parameters.timeout_us,
        sequence=parameters.sequence,
        shapes=request.shapes(),
        outputs=[output.name for output in request.outputs],
        time_draw=parameters.time_draw,
    )
