"""tritonserver's flags that mean nothing to a simulated NPU. They are accepted so that its command lines work."""

_BY_PREFIX = {
    "": "id strict-model-config disable-auto-complete-config rate-limit rate-limit-resource host-policy "
    "pinned-memory-pool-byte-size response-cache-byte-size min-supported-compute-capability "
    "buffer-manager-thread-count repoagent-directory enable-peer-access",
    "allow-": "gpu-metrics cpu-metrics sagemaker vertex-ai client-shm",
    "backend-": "directory config",
    "cache-": "directory config",
    "cuda-": "memory-pool-byte-size virtual-address-size",
    "grpc-": "header-forward-pattern infer-thread-count infer-allocation-pool-size max-response-pool-size "
    "use-ssl use-ssl-mutual server-cert server-key root-cert infer-response-compression-level keepalive-time "
    "keepalive-timeout keepalive-permit-without-calls http2-max-pings-without-data "
    "http2-min-recv-ping-interval-without-data http2-max-ping-strikes max-connection-age "
    "max-connection-age-grace restricted-protocol",
    "http-": "thread-count header-forward-pattern restricted-api",
    "log-": "verbose info warning error format file",
    "metrics-": "interval-ms config",
    "model-": "load-thread-count load-retry-count load-gpu-limit namespacing config-name",
    "reuse-": "http-port grpc-port",
    "sagemaker-": "address port safe-port-range thread-count",
    "trace-": "config file level rate count log-frequency",
    "vertex-ai-": "port thread-count default-model",
}

IGNORED_FLAGS = tuple(prefix + name for prefix, names in _BY_PREFIX.items() for name in names.split())
