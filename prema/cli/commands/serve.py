"""`prema serve`."""

import math
import re
from typing import Any

import click

from prema.cli.options import (
    Decorator,
    Positive,
    Whole,
    gathered,
    option,
    overlay_options,
    repository_options,
    scheduler_options,
    seed_option,
    stacked,
)
from prema.cli.triton_flags import triton_options
from prema_server.faults import checked_faults
from prema_server.limits import (
    IDLE_TIMEOUT_S,
    LARGEST_MESSAGE_BYTES,
    MAX_BODY_BYTES,
    MAX_MESSAGE_BYTES,
    MAX_OUTPUT_BYTES,
    MAX_PENDING_REQUESTS,
    MAX_STREAMS,
    TRANSFER_TIMEOUT_S,
)
from prema_server.settings import GRPC_PORT, HTTP_PORT, METRICS_PORT, ServerSettings

# Any faster, and virtual nanoseconds would outgrow 64 bits within days.
_FASTEST_SPEED = 10_000
_LARGEST_OUTPUT_BYTES = LARGEST_MESSAGE_BYTES - 2**20  # leaves room for the rest of a gRPC reply
_ORIGIN = re.compile(r"\*|null|[a-z][a-z0-9+.-]*://([a-z0-9_.-]+|\[[0-9a-f:.]+\])(:[0-9]+)?")
_DEFAULT_PORTS = {"http": ":80", "https": ":443"}


def _switch(flag: str, default: bool, help: str) -> Decorator:
    """A boolean spelt as Triton's are, --flag=true or --flag=false; alone it means true."""
    return option(
        flag,
        type=bool,
        is_flag=False,
        flag_value=True,
        default=str(default).lower(),
        metavar="[true|false]",
        help=help,
    )


def _read_speed(context: click.Context, parameter: click.Parameter, text: str) -> float | None:
    if text.strip().lower() == "max":
        return None
    try:
        speed = float(text)
    except ValueError:
        speed = math.nan
    if not 0 < speed <= _FASTEST_SPEED:
        raise click.BadParameter(f"give a number above 0 and up to {_FASTEST_SPEED}, or 'max', not '{text}'.")
    return speed


def _read_origins(
    context: click.Context, parameter: click.Parameter, texts: tuple[str, ...]
) -> tuple[str, ...]:
    """Each as a browser would spell it."""
    origins = []
    for text in texts:
        origin = text.lower().removesuffix("/")
        if not _ORIGIN.fullmatch(origin):
            raise click.BadParameter(
                f"give a scheme, host and port with no path, such as http://localhost:3000, or *, not '{text}'."
            )
        origins.append(origin.removesuffix(_DEFAULT_PORTS.get(origin.partition(":")[0], "")))
    return tuple(origins)


def _listener(kind: str, port: int) -> Decorator:
    """gRPC and metrics follow HTTP unless told otherwise, so their defaults are worked out later."""
    leads, name = kind == "HTTP", kind.lower()
    return stacked(
        _switch(f"--allow-{name}", default=True, help=f"Serve {kind}."),
        option(
            f"--{name}-address",
            default="127.0.0.1" if leads else None,
            metavar="HOST",
            help=f"Address for {kind}." + ("" if leads else "  [default: the HTTP address]"),
        ),
        option(
            f"--{name}-port",
            default=port if leads else None,
            type=Whole(0, 65535),
            metavar="PORT",
            help=f"Port for {kind}; 0 picks a free one." + ("" if leads else f"  [default: {port}]"),
        ),
    )


_fault_options = gathered(
    "faults",
    checked_faults,
    error_rate=option(
        "--fault-error-rate",
        "error_rate",
        default=0.0,
        metavar="0..1",
        help="Share of requests that get a 503.",
    ),
    delay_ms=option(
        "--fault-delay-ms",
        "delay_ms",
        default=0.0,
        metavar="NUMBER",
        help="Wall-clock delay added to replies.",
    ),
    delay_rate=option(
        "--fault-delay-rate",
        "delay_rate",
        default=1.0,
        metavar="0..1",
        help="Share of replies that are delayed.",
    ),
)


@click.command()
@scheduler_options
@repository_options
@overlay_options
@_switch("--builtin-models", default=False, help="Serve the built-in models beside a repository.")
@_switch("--exit-on-error", default=True, help="Refuse to start if any model cannot be loaded.")
@_switch("--strict-readiness", default=True, help="Not ready while a model that should be served is not.")
@option(
    "--model-control-mode",
    default="none",
    type=click.Choice(["none", "poll", "explicit"], case_sensitive=False),
    help="Load every model once, follow the repository, or load on request.",
)
@option(
    "--load-model",
    "startup_models",
    multiple=True,
    metavar="NAME",
    help="In explicit mode, load this at the start; * is all. May be repeated.",
)
@option(
    "--repository-poll-secs",
    "repository_poll_s",
    default=15.0,
    type=Positive(),
    help="Time between looks in poll mode.",
)
@_listener("HTTP", HTTP_PORT)
@_listener("gRPC", GRPC_PORT)
@_listener("metrics", METRICS_PORT)
@option(
    "--http-max-input-size",
    "max_body_bytes",
    default=MAX_BODY_BYTES,
    type=Whole(1, 2**62),
    metavar="BYTES",
    help="Largest body of an infer request over HTTP.",
)
@option(
    "--grpc-max-input-size",
    "grpc_max_input_bytes",
    type=Whole(1, LARGEST_MESSAGE_BYTES),
    metavar="BYTES",
    help=f"Largest infer request over gRPC.  [default: {MAX_MESSAGE_BYTES}, or HTTP's if that is more]",
)
@option(
    "--max-output-size",
    "max_output_bytes",
    default=MAX_OUTPUT_BYTES,
    type=Whole(1, _LARGEST_OUTPUT_BYTES),
    metavar="BYTES",
    help="Largest total of one request's outputs.",
)
@option(
    "--grpc-max-streams",
    "max_streams",
    default=MAX_STREAMS,
    type=Whole(1),
    metavar="N",
    help="Most inference streams open at once.",
)
@option(
    "--max-pending-requests",
    default=MAX_PENDING_REQUESTS,
    type=Whole(1),
    metavar="N",
    help="Most requests accepted and not yet answered; any more get 503.",
)
@option(
    "--transfer-timeout-secs",
    "transfer_timeout_s",
    default=TRANSFER_TIMEOUT_S,
    type=Positive(),
    help="How long a client may stall while it sends a request or reads a reply.",
)
@option(
    "--idle-timeout-secs",
    "idle_timeout_s",
    default=IDLE_TIMEOUT_S,
    type=Positive(),
    help="How long an HTTP connection or a gRPC stream may go without a request.",
)
@option(
    "--allow-origin",
    "allowed_origins",
    multiple=True,
    callback=_read_origins,
    metavar="ORIGIN",
    help="Serve the web pages of this origin, such as http://localhost:3000; * is all. May be repeated.",
)
@_switch("--allow-control", default=False, help="Let clients switch the scheduler and inject faults.")
@_fault_options
@triton_options
@option(
    "--speed",
    default="1",
    callback=_read_speed,
    metavar="X|max",
    help="Pace of virtual time: 2 is twice real time, max never waits.",
)
@option(
    "--exit-timeout-secs",
    "exit_timeout_s",
    default=30,
    type=Whole(0, 86_400),
    metavar="SECONDS",
    help="How long accepted requests may take to finish when the server is stopped.",
)
@seed_option
@click.option("--exit-with-stdin", is_flag=True, hidden=True)
def serve(*, exit_with_stdin: bool, **settings: Any) -> None:
    """Serve Triton's HTTP and gRPC protocols from a simulated NPU.

    Timings come from a model of the hardware, and outputs are made up. Every option can also be set
    in the environment: --http-port is PREMA_HTTP_PORT. tritonserver's other flags are accepted. Those for
    keep-alive, connection age, compression, restricted APIs and port reuse apply. So do --id,
    --backend-config default-max-batch-size=N, --disable-auto-complete-config, --strict-model-config and
    --metrics-config summary_latencies=true. For any other, the log says what differs.
    """
    from loadgen.remote.descriptors import raise_open_file_limit
    from prema_server.server import exit_when_stdin_closes, run_server

    raise_open_file_limit()
    if exit_with_stdin:
        exit_when_stdin_closes()
    run_server(ServerSettings(**settings))
