"""tritonserver's flags beyond the everyday ones: those that apply, and a warning for each that does not."""

import functools
import math
from typing import Any

import click

from npu_sim.errors import InputError
from prema.cli.options import Command, Decorator, Whole, gathered, option, stacked
from prema_server.restrictions import read_restrictions

_LARGEST_GRPC_NUMBER = 2**31 - 1
_COMPRESSION_LEVELS = ("none", "low", "medium", "high")  # in the order of gRPC's numbers for them
_LARGEST_BATCH = 2**31 - 1
_SUMMARY_QUANTILES = (0.5, 0.9, 0.95, 0.99, 0.999)
_GRPC_NUMBERS = {
    "keepalive-time": "grpc.keepalive_time_ms",
    "keepalive-timeout": "grpc.keepalive_timeout_ms",
    "http2-max-pings-without-data": "grpc.http2.max_pings_without_data",
    "http2-min-recv-ping-interval-without-data": "grpc.http2.min_ping_interval_without_data_ms",
    "http2-max-ping-strikes": "grpc.http2.max_ping_strikes",
    "max-connection-age": "grpc.max_connection_age_ms",
    "max-connection-age-grace": "grpc.max_connection_age_grace_ms",
}

# What a user should know about each flag that is ignored, and the flags that it is true of.
_IGNORED = {
    "gRPC is served without TLS, so a client that uses TLS cannot connect, and one without it can": (
        "grpc-use-ssl grpc-use-ssl-mutual"
    ),
    "gRPC is served without TLS, so no certificate is shown or checked": (
        "grpc-server-cert grpc-server-key grpc-root-cert"
    ),
    "/metrics is worked out when it is read, so its gauges do not step at this interval": "metrics-interval-ms",
    "/metrics has the same series either way: the simulated NPUs' utilisation, and none of a real GPU or CPU": (
        "allow-gpu-metrics allow-cpu-metrics"
    ),
    "models of one name in different repositories are not served side by side": "model-namespacing",
    "a load that fails is not tried again": "model-load-retry-count",
    "no load is refused for the GPU that it needs or the memory that it takes": (
        "model-load-gpu-limit min-supported-compute-capability"
    ),
    "no reply is cached, so a repeated request takes its full time and cache hits stay at 0": (
        "cache-config cache-directory response-cache-byte-size"
    ),
    "there is no rate limiter, so --policy alone decides which model runs next": "rate-limit rate-limit-resource",
    "shared memory is not supported, so a client that registers a region is refused": "allow-client-shm",
    "headers do not become request parameters, so only those in the request itself count": (
        "http-header-forward-pattern grpc-header-forward-pattern"
    ),
    "SageMaker's port and routes are not served, so its clients cannot connect": (
        "allow-sagemaker sagemaker-address sagemaker-port sagemaker-safe-port-range sagemaker-thread-count"
    ),
    "Vertex AI's port and routes are not served, so its clients cannot connect": (
        "allow-vertex-ai vertex-ai-port vertex-ai-thread-count vertex-ai-default-model"
    ),
    "no backend or repository agent runs, so none can change or refuse a model": (
        "backend-directory repoagent-directory"
    ),
    "no traces are written or sent, and the trace settings that clients read start at their defaults": (
        "trace-config trace-file trace-level trace-rate trace-count trace-log-frequency"
    ),
    "the log stays as it is, on standard error, and the log settings that clients read start at their defaults": (
        "log-verbose log-info log-warning log-error log-format log-file"
    ),
    "it tunes Triton's own threads or memory, whose effect on speed is not simulated": (
        "http-thread-count grpc-infer-thread-count grpc-infer-allocation-pool-size grpc-max-response-pool-size "
        "model-load-thread-count buffer-manager-thread-count pinned-memory-pool-byte-size host-policy "
        "cuda-memory-pool-byte-size cuda-virtual-address-size enable-peer-access"
    ),
}
_CONSEQUENCES = {flag: text for text, flags in _IGNORED.items() for flag in flags.split()}
_OFF = ("false", "off", "0")
# Turned off, these ask for what the server does anyway.
_OFF_HERE = {
    "grpc-use-ssl",
    "grpc-use-ssl-mutual",
    "model-namespacing",
    "model-load-retry-count",
    "rate-limit",
    "allow-client-shm",
    "allow-cpu-metrics",
    "allow-sagemaker",
    "allow-vertex-ai",
}


def _warnings(**given: tuple[str, ...]) -> tuple[str, ...]:
    warnings = []
    for name, values in given.items():
        flag = name.replace("_", "-")
        if not values or (flag in _OFF_HERE and values[-1].lower() in _OFF):
            continue
        warnings.append(f"Ignored --{flag}: {_CONSEQUENCES[flag]}.")
    return tuple(warnings)


def _grpc_options(permit_idle_pings: bool, level: str, **numbers: int | None) -> tuple[tuple[str, int], ...]:
    """gRPC's own names for the flags given. Its defaults for the others are also Triton's."""
    options = []
    for name, value in numbers.items():
        flag = name.replace("_", "-")
        # To Triton an age of 0 is no limit.
        if value is not None and not (value == 0 and flag.startswith("max-connection-age")):
            options.append((_GRPC_NUMBERS[flag], value))
            if flag == "keepalive-timeout":  # newer releases of gRPC time every ping by this one
                options.append(("grpc.http2.ping_timeout_ms", value))
    if permit_idle_pings:
        options.append(("grpc.keepalive_permit_without_calls", 1))
    if level != "none":
        options.append(("grpc.default_compression_level", _COMPRESSION_LEVELS.index(level)))
    return tuple(options)


def _backend_settings(texts: tuple[str, ...], warnings: list[str]) -> dict[str, Any]:
    """What --backend-config sets. Of its settings, only the one that all backends share applies."""
    settings, ignored = {}, []
    for text in texts:
        key, _, value = text.partition("=")
        if key != "default-max-batch-size":
            ignored.append(key)
        elif value.isascii() and value.isdigit() and len(value) <= 10 and int(value) <= _LARGEST_BATCH:
            settings["default_max_batch_size"] = int(value)
        else:
            raise InputError(f"--backend-config {key} takes a whole number, such as 8, not '{value}'.")
    if ignored:
        warnings.append(
            f"Ignored --backend-config {' '.join(ignored)}: no backend runs, so only "
            "default-max-batch-size=N applies, with no backend's name before it."
        )
    return settings


def _metrics_settings(texts: tuple[str, ...], warnings: list[str]) -> dict[str, Any]:
    """What --metrics-config sets."""
    given = dict(text.partition("=")[::2] for text in texts)
    summaries = given.pop("summary_latencies", "false")
    if summaries.lower() not in ("true", "on", "1", *_OFF):
        raise InputError(f"--metrics-config summary_latencies takes true or false, not '{summaries}'.")
    quantiles = _quantiles(given.pop("summary_quantiles")) if "summary_quantiles" in given else ()
    for key, value in given.items():
        if (key, value.lower() in _OFF) not in (("counter_latencies", False), ("histogram_latencies", True)):
            warnings.append(
                f"Ignored --metrics-config {key}: /metrics always has its counters of latency, and only "
                "summary_latencies and summary_quantiles add to them."
            )
    return {} if summaries.lower() in _OFF else {"summary_quantiles": quantiles or _SUMMARY_QUANTILES}


def _quantiles(text: str) -> tuple[float, ...]:
    """Triton's form is QUANTILE:ERROR,... Our summaries have one accuracy, so the errors are only checked."""
    try:
        pairs = [[float(number) for number in pair.split(":", 1)] for pair in text.strip('"').split(",")]
    except ValueError:
        pairs = [[math.nan]]
    if not all(0 <= number <= 1 for pair in pairs for number in pair):
        raise InputError(
            "--metrics-config summary_quantiles takes QUANTILE:ERROR pairs from 0 to 1, "
            f"such as 0.5:0.05,0.99:0.001, not '{text}'."
        )
    return tuple(sorted({pair[0] for pair in pairs}))


def _as_settings(command: Command) -> Command:
    """Pass the command the server's own settings, in place of the flags that do not map to one each."""

    @functools.wraps(command)
    def with_settings(
        *,
        backend_config: tuple[str, ...],
        metrics_config: tuple[str, ...],
        strict_model_config: bool,
        disable_auto_complete: bool,
        flag_warnings: tuple[str, ...],
        **settings: Any,
    ) -> Any:
        warnings = list(flag_warnings)
        settings |= _backend_settings(backend_config, warnings) | _metrics_settings(metrics_config, warnings)
        auto_complete = not (strict_model_config or disable_auto_complete)
        return command(**settings, auto_complete=auto_complete, flag_warnings=tuple(warnings))

    return with_settings


def _hidden_switch(flag: str, name: str) -> Decorator:
    return option(flag, name, type=bool, is_flag=False, flag_value=True, default=False, hidden=True)


def _restriction_option(flag: str, name: str, header_prefix: str = "") -> Decorator:
    def read(_context: click.Context, _parameter: click.Parameter, texts: tuple[str, ...]) -> Any:
        return read_restrictions(flag, texts, header_prefix)

    return option(flag, name, multiple=True, callback=read, hidden=True)


triton_options = stacked(
    option("--id", "server_name", default="prema", hidden=True),
    _hidden_switch("--reuse-http-port", "reuse_http_port"),
    _hidden_switch("--reuse-grpc-port", "reuse_grpc_port"),
    _hidden_switch("--strict-model-config", "strict_model_config"),
    _hidden_switch("--disable-auto-complete-config", "disable_auto_complete"),
    option("--backend-config", multiple=True, hidden=True),
    option("--metrics-config", multiple=True, hidden=True),
    _restriction_option("--http-restricted-api", "http_restrictions"),
    _restriction_option("--grpc-restricted-protocol", "grpc_restrictions", "triton-grpc-protocol-"),
    gathered(
        "grpc_options",
        _grpc_options,
        permit_idle_pings=_hidden_switch("--grpc-keepalive-permit-without-calls", "permit_idle_pings"),
        level=option(
            "--grpc-infer-response-compression-level",
            "level",
            default="none",
            type=click.Choice(_COMPRESSION_LEVELS, case_sensitive=False),
            hidden=True,
        ),
        **{
            flag.replace("-", "_"): option(
                f"--grpc-{flag}", flag.replace("-", "_"), type=Whole(0, _LARGEST_GRPC_NUMBER), hidden=True
            )
            for flag in _GRPC_NUMBERS
        },
    ),
    gathered(
        "flag_warnings",
        _warnings,
        **{
            flag.replace("-", "_"): click.option(
                f"--{flag}", is_flag=False, flag_value="true", multiple=True, hidden=True
            )
            for flag in _CONSEQUENCES
        },
    ),
    _as_settings,
)
