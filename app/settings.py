"""Everything that `prema serve` can be told."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from npu_sim import SimConfig
from npu_sim.parts import LoadOptions

from .faults import Faults
from .limits import (
    IDLE_TIMEOUT_S,
    LARGEST_MESSAGE_BYTES,
    MAX_BODY_BYTES,
    MAX_MESSAGE_BYTES,
    MAX_OUTPUT_BYTES,
    MAX_PENDING_REQUESTS,
    MAX_STREAMS,
    MAX_UPLOAD_BYTES,
    TRANSFER_TIMEOUT_S,
)
from .restrictions import Restriction

HTTP_PORT, GRPC_PORT, METRICS_PORT = 8000, 8001, 8002


@dataclass(frozen=True)
class ServerSettings:
    """The settings of one server. A gRPC or metrics address or port is None unless the user named it."""

    config: SimConfig
    speed: float | None = 1.0  # virtual seconds to a wall second; None never waits
    seed: int = 0
    repositories: tuple[Path, ...] = ()
    builtin_models: bool = False  # serve them even beside a repository
    default_latency_ms: float | None = None
    overlays: tuple[Path, ...] = ()
    config_name: str = ""  # picks a model's configs/NAME.pbtxt
    default_max_batch_size: int = LoadOptions.default_max_batch_size
    auto_complete: bool = True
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
    grpc_max_input_bytes: int | None = None
    max_output_bytes: int = MAX_OUTPUT_BYTES
    max_streams: int = MAX_STREAMS
    idle_timeout_s: float = IDLE_TIMEOUT_S
    max_pending_requests: int = MAX_PENDING_REQUESTS
    transfer_timeout_s: float = TRANSFER_TIMEOUT_S
    allow_grpc: bool = True
    grpc_address: str | None = None
    grpc_port: int | None = None
    allow_metrics: bool = True
    metrics_address: str | None = None
    metrics_port: int | None = None
    summary_quantiles: tuple[float, ...] = ()  # with none, there are no latency summaries
    allow_control: bool = False
    faults: Faults = Faults()  # noqa: RUF009 (immutable)
    allowed_origins: tuple[str, ...] = ()
    server_name: str = "prema"
    reuse_http_port: bool = False
    reuse_grpc_port: bool = False
    http_restrictions: Mapping[str, Restriction] = field(default_factory=dict)
    grpc_restrictions: Mapping[str, Restriction] = field(default_factory=dict)
    grpc_options: tuple[tuple[str, int], ...] = ()  # under gRPC's own names
    flag_warnings: tuple[str, ...] = ()  # one for each of Triton's flags that was given and is ignored

    @property
    def load_options(self) -> LoadOptions:
        """How the repositories are read."""
        return LoadOptions(
            self.default_latency_ms,
            self.overlays,
            self.config_name,
            self.default_max_batch_size,
            self.auto_complete,
        )

    @property
    def max_upload_bytes(self) -> int:
        """The most that HTTP bodies may hold between them while they arrive."""
        return max(MAX_UPLOAD_BYTES, 2 * self.max_body_bytes)

    @property
    def max_message_bytes(self) -> int:
        """The largest gRPC request. Unless it was named, it is no less than the largest HTTP one."""
        if self.grpc_max_input_bytes is not None:
            return self.grpc_max_input_bytes
        return min(max(MAX_MESSAGE_BYTES, self.max_body_bytes), LARGEST_MESSAGE_BYTES)

    @property
    def max_undecoded_bytes(self) -> int:
        """The most that gRPC requests may hold between them while they wait for a worker."""
        return max(MAX_UPLOAD_BYTES, 2 * self.max_message_bytes)
