"""The bodies of the run routes. Replies are written by hand for speed, and tests hold them to these."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field

from npu_sim.parts import DRAW_COUNT

from .limits import MAX_CHUNK_ROWS

_MAX_TIME_NS = 2**63 - 1
_Count = Annotated[int, Field(ge=0)]
_Duration = Annotated[float, Field(ge=0, le=_MAX_TIME_NS / 1e6)]


class NewRun(BaseModel, strict=True, extra="forbid"):
    """The id and configuration of a run to create."""

    id: str | None = Field(
        None, pattern=r"^[A-Za-z0-9_-]{1,64}$", description="Choose one, and the call is safe to repeat."
    )
    config: dict[str, Any] = Field(
        default_factory=dict, description="Keys as in `/v2/npu/config`, which supplies the missing ones."
    )


class RunInfo(BaseModel):
    """A run's id and whole configuration."""

    id: str
    config: dict[str, Any]


class Arrival(BaseModel, strict=True, extra="forbid", allow_inf_nan=False):
    """A row of a trace, with exactly one of the four arrival times."""

    arrival_s: float | None = Field(None, ge=0, le=_MAX_TIME_NS / 1e9)
    arrival_ms: float | None = Field(None, ge=0, le=_MAX_TIME_NS / 1e6)
    arrival_us: float | None = Field(None, ge=0, le=_MAX_TIME_NS / 1e3)
    arrival_ns: int | None = Field(None, ge=0, le=_MAX_TIME_NS)
    model: str
    id: Annotated[str, Field(max_length=256)] | Annotated[int, Field(ge=0, lt=2**63)] | None = Field(
        None, description="Default: its row number."
    )
    priority: Literal["high", "medium", "low"] | Annotated[int, Field(ge=0, lt=2**63)] = Field(
        0, description="A name, or one of the model's levels. Default: its default level."
    )
    batch: _Count = 1
    input_length: _Count = Field(0, description="0 draws one, by the seed and the row number.")
    output_length: _Count = Field(
        0,
        description="The same, and hidden from the scheduler. For a decoupled model, its number of responses.",
    )
    sla_ms: _Duration = Field(0, description="Latency target; 0 means SLA factor x isolated time.")
    timeout_ms: _Duration = Field(0, description="Longest wait to start; 0 means the model's.")
    sequence_id: Annotated[str, Field(max_length=128)] | Annotated[int, Field(ge=0, lt=2**64)] = Field(
        0, description="As in Triton: 0 is none, and a model without sequences ignores it."
    )
    sequence_start: bool = False
    sequence_end: bool = False
    time_draw: int = Field(
        0, ge=0, le=DRAW_COUNT, description="Picks the quantile of its model's spread; 0 draws one."
    )


class Chunk(BaseModel, strict=True, extra="forbid"):
    """The next arrivals of a run."""

    requests: list[Arrival] = Field(max_length=MAX_CHUNK_ROWS, description="In order of arrival.")


class Finish(BaseModel, strict=True, extra="forbid"):
    """The page of remaining results that is wanted, from 0."""

    page: _Count = 0


class Result(BaseModel):
    """How one request ended. Times are virtual. What a request that did not succeed lacks is null.

    The fields that have a default are left out where they do not apply.
    """

    row: int = Field(description="Its place among all the run's arrivals, from 0.")
    id: str
    status: Literal["ok", "rejected", "timeout", "error"]
    npu: int | None
    latency_ns: int | None
    queue_ns: int = Field(description="From arrival until it first ran, or ended without running.")
    preemptions: int | None
    pauses: str = Field(description="When it was off the NPU, as in `requests.csv`.")
    isolated_ns: int
    predicted_ns: int
    reason: str | None = Field(None, description="What was wrong, if its status is error.")
    instance: int | None = Field(None, description="Which of its model's own instances ran it.")
    held_ns: int | None = Field(None, description="Its model's overhead, and any wait for earlier replies.")
    responses: int | None = Field(None, description="For a decoupled model, as is the next.")
    first_response_ns: int | None = None
    steps: str | None = Field(None, description="An ensemble's steps, as the text of a JSON list.")
    beyond_measured: str | None = Field(None, description="What ran larger than anything measured.")


class ChunkReply(BaseModel):
    """The answer to a chunk of arrivals."""

    results: list[Result] = Field(description="Requests that have ended, and that no earlier chunk gave.")
    outstanding: int = Field(description="Requests whose results are still to come.")
    next_chunk: int


class FinishReply(BaseModel):
    """One page of the results that no chunk gave."""

    results: list[Result]
    next_page: int | None = Field(description="Null on the last page.")
