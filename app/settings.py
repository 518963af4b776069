"""Everything that `prema serve` can be told."""

from dataclasses import dataclass
from pathlib import Path

from npu_sim.config import SimConfig

from .plane.faults import Faults
from .plane.limits import MAX_BODY_BYTES, MAX_PENDING_REQUESTS, MAX_UPLOAD_BYTES, TRANSFER_TIMEOUT_S

HTTP_PORT, GRPC_PORT, METRICS_PORT = 8000, 8001, 8002


@dataclass(frozen=True)
class ServerSettings:
    """A gRPC or metrics address or port is None unless the user named it."""

    config: SimConfig
    speed: float | None = 1.0  # virtual seconds to a wall second; None never waits
    seed: int = 0
    repositories: tuple[Path, ...] = ()
    builtin_models: bool = False  # serve them even beside a repository
    default_latency_ms: float | None = None
    model_control_mode: str = "none"
    startup_models: tuple[str, ...] = ()
    repository_poll_s: float = 15.0
    strict_readiness: bool = True
    exit_on_error: bool = True
    exit_timeout_s: int = 30
    allow_http: bool = True
    http_address: str = "127.0.0.1"
    http_port: int = HTTP_PORT
    max_body_bytes: int = MAX_BODY_BYTES
    max_pending_requests: int = MAX_PENDING_REQUESTS
    transfer_timeout_s: float = TRANSFER_TIMEOUT_S
    allow_grpc: bool = True
    grpc_address: str | None = None
    grpc_port: int | None = None
    allow_metrics: bool = True
    metrics_address: str | None = None
    metrics_port: int | None = None
    allow_control: bool = False
    faults: Faults = Faults()  # noqa: RUF009 (immutable)
    ignored_flags: tuple[str, ...] = ()

    @property
    def max_upload_bytes(self) -> int:
        return max(MAX_UPLOAD_BYTES, 2 * self.max_body_bytes)
