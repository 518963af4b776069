"""One run: its engine, and the record that makes repeating a call harmless."""

import codecs
import hashlib
import zlib
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import orjson
from pydantic import ValidationError

from npu_sim import Engine, InputError, Job, SimConfig
from npu_sim.parts import NO_VALUE, Model, Originals, format_steps, quote, without_copies

from ..errors import BadRequestError, ConflictError
from . import limits
from .arrivals import read_requests
from .schemas import Arrival, Chunk, Result

_RESULT_KEYS = tuple(
    key for key, field in Result.model_fields.items() if field.is_required() and key not in ("row", "id")
)
_CHUNK_FORM = (
    'Send {"requests": [{"arrival_s": 0.5, "model": "NAME"}, ...]}, '
    f"with at most {limits.MAX_CHUNK_ROWS:,} in a chunk"
)


class VirtualRun:
    """A simulation that a client feeds with chunks of arrivals, and that never waits on the wall clock.

    A call that raises a `ServingError` has taken no arrival. `fetch_model` is asked once for each name.
    """

    def __init__(self, config: SimConfig, seed: int, fetch_model: Callable[[str], Model]) -> None:
        self._engine = Engine(config, seed=seed)
        self._fetch_model = fetch_model
        self._models: dict[str, Model] = {}
        self._originals: Originals = {}
        self._latest_ns = 0
        self._ended: deque[Job] = deque()
        self._final: list[Job] | None = None
        self._answers: dict[int, tuple[bytes, bytes]] = {}  # by chunk: its digest, and the compressed answer
        self._kept_bytes = self._next_chunk = self._outstanding = 0

    def chunk(self, number: int, body: bytes) -> bytes:
        """Accept a chunk of arrivals, and return the JSON of requests that have ended.

        A chunk that is sent again gets the same answer.
        """
        chunk = _parse(body)
        digest = hashlib.sha256(chunk.model_dump_json().encode()).digest()
        if number < self._next_chunk:
            return self._repeat(number, digest)
        self._check_room(number, len(chunk.requests))
        self._submit(chunk.requests)
        jobs = [self._ended.popleft() for _ in range(min(len(self._ended), limits.PAGE_ROWS))]
        self._outstanding += len(chunk.requests) - len(jobs)
        self._next_chunk += 1
        answer = self._answer(jobs, outstanding=self._outstanding, next_chunk=self._next_chunk)
        self._keep(number, digest, zlib.compress(answer, 1))
        return answer

    def finish(self, page: int) -> bytes:
        """Run until nothing is left, and return one page of the remaining results as JSON."""
        last_page = max(self._outstanding - 1, 0) // limits.PAGE_ROWS
        if page > last_page:
            raise BadRequestError(f"There is no page {page}: give 0 to {last_page}.")
        if self._final is None:
            self._final = [*self._ended, *self._engine.finish()]
        jobs = self._final[page * limits.PAGE_ROWS : (page + 1) * limits.PAGE_ROWS]
        return self._answer(jobs, next_page=page + 1 if page < last_page else None)

    def time_shapes(self, shapes: list[tuple[str, int, int, int]], changes: dict[str, Any]) -> bytes:
        """A quote for some shapes as JSON, with `changes` to the scheduler's settings.

        The models are fetched afresh and not kept, so the times are of those being served now.
        """
        fetch_model, engine = cache(self._fetch_model), Engine(replace(self._engine.config, **changes))
        works = []
        for index, (name, *sizes) in enumerate(shapes):
            try:
                works.append(engine.typical_work(fetch_model(name), *sizes))
            except InputError as error:
                raise BadRequestError(f"shapes[{index}]: {error}") from None
        return orjson.dumps(quote(works, engine.config))

    def _check_room(self, number: int, rows: int) -> None:
        if self._final is not None:
            raise ConflictError("The run is finished, and takes no more arrivals. Create another.")
        if number > self._next_chunk:
            raise ConflictError(f"Chunk {number} would leave a gap: send chunk {self._next_chunk} next.")
        if self._outstanding + rows > limits.MAX_HELD_REQUESTS:
            raise ConflictError(
                f"A run holds at most {limits.MAX_HELD_REQUESTS:,} unfinished requests, and this one has "
                f"{self._outstanding:,}. Finish it, lower the load, or use `prema simulate`."
            )

    def _submit(self, rows: list[Arrival]) -> None:
        known = dict(self._models), dict(self._originals)
        try:
            for index, row in enumerate(rows):
                if row.model not in self._models:
                    self._fetch(index, row.model)
            requests = read_requests(rows, self._models, self._engine, self._latest_ns)
        except BadRequestError:
            self._models, self._originals = (
                known  # the new ones were not used, so a reload may still mend them
            )
            raise
        for request in requests:
            self._engine.accept(request)
            self._latest_ns = request.arrival_ns
        self._ended += self._engine.advance(self._engine.now_cycle)

    def _fetch(self, index: int, name: str) -> None:
        try:
            model = self._fetch_model(name)
            model = model.under_triton() if self._engine.config.as_triton else model
            self._models[name] = without_copies(model, self._originals)
        except (BadRequestError, InputError) as error:
            raise BadRequestError(f"requests.{index}: {error}") from None

    def _repeat(self, number: int, digest: bytes) -> bytes:
        advice = f"The next chunk is {self._next_chunk}."
        if number not in self._answers:
            raise ConflictError(f"Chunk {number} was taken so long ago that its answer is gone. {advice}")
        first_digest, answer = self._answers[number]
        if digest != first_digest:
            raise ConflictError(f"Chunk {number} was already taken, with other requests. {advice}")
        return zlib.decompress(answer)

    def _keep(self, number: int, digest: bytes, answer: bytes) -> None:
        self._answers[number] = (digest, answer)
        self._kept_bytes += len(answer)
        while self._kept_bytes > limits.KEPT_ANSWER_BYTES and len(self._answers) > 1:
            oldest = number + 1 - len(self._answers)
            _, dropped = self._answers.pop(oldest)
            self._kept_bytes -= len(dropped)

    def _answer(self, jobs: list[Job], **more: int | None) -> bytes:
        return orjson.dumps({"results": [self._result(job) for job in jobs], **more})

    def _result(self, job: Job) -> dict[str, Any]:
        result = self._engine.result(job)
        sent: dict[str, Any] = {"row": result.id, "id": str(result.id if job.tag is None else job.tag)}
        for name in _RESULT_KEYS:
            value = getattr(result, name)
            sent[name] = None if value == NO_VALUE else value
        if result.status == "error":
            sent["reason"] = result.reason
        if result.instance != NO_VALUE:
            sent["instance"] = result.instance
        if result.held_ns:
            sent["held_ns"] = result.held_ns
        if job.work.model.decoupled:
            sent["responses"] = result.responses
            sent["first_response_ns"] = result.first_response_ns if result.responses else None
        if result.steps:
            sent["steps"] = format_steps(result.steps)
        if result.beyond_measured:
            sent["beyond_measured"] = result.beyond_measured
        return sent


def _parse(body: bytes) -> Chunk:
    try:
        return Chunk.model_validate_json(body.removeprefix(codecs.BOM_UTF8))
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(map(str, first["loc"][:3])) or "body"
        raise BadRequestError(f"{where[:200]}: {first['msg']}. {_CHUNK_FORM}") from None
