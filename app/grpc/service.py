"""The table of RPCs, and those that describe or manage the server."""

from __future__ import annotations

import inspect
from functools import partial
from typing import TYPE_CHECKING, Any

import grpc
from google.protobuf import json_format, wrappers_pb2
from tritonclient.grpc import service_pb2

from ..dataplane import metadata
from ..dataplane.request import config_override
from ..errors import BadRequestError, ServingError, UnsupportedError
from ..models.change import unloads_dependents
from .codec import decode_parameters, parse
from .restricted import Handler, restricted
from .wire import Context, MessageReader, checked_message, refuse

if TYPE_CHECKING:
    from collections.abc import Awaitable, Callable

    from ..dataplane.service import DataPlane
    from .infer import InferCalls
    from .streams import Streams

    # From a request message to its reply, in the form that HTTP sends as JSON.
    _Answer = Callable[[DataPlane, Any], dict[str, Any] | Awaitable[dict[str, Any]]]

_MAX_CALL_BYTES = 2**20  # of any request but an inference
_SERVING, _NOT_SERVING = 1, 2
_LOG_FIELDS = {bool: "bool_param", int: "uint32_param", str: "string_param"}


def handlers(calls: InferCalls, streams: Streams) -> list[grpc.GenericRpcHandler]:
    """The handlers of Triton's inference service and of gRPC's health service."""
    dataplane = calls.dataplane
    restrictions = dataplane.settings.grpc_restrictions
    # These calls have a reader of their own, so that no probe waits behind tensors.
    reader = MessageReader(dataplane.settings.transfer_timeout_s)

    def unary(name: str, handler: Handler) -> grpc.RpcMethodHandler[Any, Any]:
        # A client stream looks the same on the wire, and lets us read the message ourselves.
        # For a unary call, gRPC would wait for the message and hold it without limit.
        return grpc.stream_unary_rpc_method_handler(restricted(name, handler, restrictions))

    methods = {name: unary(name, partial(_call, calls, reader, name)) for name in _ANSWERS}
    methods["ModelInfer"] = unary("ModelInfer", calls.infer)
    methods["ModelStreamInfer"] = grpc.stream_stream_rpc_method_handler(
        restricted("ModelStreamInfer", streams.infer, restrictions)
    )
    check = unary("Check", partial(_health, dataplane, reader))
    return [
        grpc.method_handlers_generic_handler("inference.GRPCInferenceService", methods),
        grpc.method_handlers_generic_handler("grpc.health.v1.Health", {"Check": check}),
    ]


async def _call(
    calls: InferCalls, reader: MessageReader, name: str, _requests: object, context: Context
) -> bytes:
    try:
        wire = checked_message(
            await reader.read(context), _MAX_CALL_BYTES, "Send no model files or tensors in it"
        )
        answer = _ANSWERS[name](calls.dataplane, parse(getattr(service_pb2, f"{name}Request"), wire))
        document = await answer if inspect.isawaitable(answer) else answer
    except ServingError as error:
        await refuse(context, error)
    reply = json_format.ParseDict(document, getattr(service_pb2, f"{name}Response")())
    return calls.outbox.add_last(context, calls.outbox.small, reply.SerializeToString())


async def _health(dataplane: DataPlane, reader: MessageReader, _requests: object, context: Context) -> bytes:
    """Readiness, whichever service is named, as in Triton. HealthCheckResponse is one number in field 1."""
    try:
        await reader.read(context)
    except ServingError as error:
        await refuse(context, error)
    return wrappers_pb2.Int32Value(value=_SERVING if dataplane.ready else _NOT_SERVING).SerializeToString()


def _model_metadata(dataplane: DataPlane, request: Any) -> dict[str, Any]:
    model = dataplane.registry.find(request.name, request.version)
    return metadata.model_metadata(model, dataplane.registry.versions(request.name))


def _model_config(dataplane: DataPlane, request: Any) -> dict[str, Any]:
    return {"config": metadata.model_config(dataplane.registry.find(request.name, request.version))}


def _index(dataplane: DataPlane, request: Any) -> dict[str, Any]:
    _refuse_repository_name(request)
    return {"models": dataplane.registry.index(request.ready)}


async def _load(dataplane: DataPlane, request: Any) -> dict[str, Any]:
    _refuse_repository_name(request)
    await dataplane.registry.load(request.model_name, config_override(decode_parameters(request.parameters)))
    return {}


async def _unload(dataplane: DataPlane, request: Any) -> dict[str, Any]:
    _refuse_repository_name(request)
    with_steps = unloads_dependents(decode_parameters(request.parameters))
    await dataplane.registry.unload(request.model_name, unload_dependents=with_steps)
    return {}


def _refuse_repository_name(request: Any) -> None:
    if request.repository_name:
        raise UnsupportedError("'repository_name' specification is not supported")


def _no_regions(dataplane: DataPlane, request: Any) -> dict[str, Any]:
    """List the shared memory regions, of which there are none. Naming one is refused."""
    return _refuse_region(dataplane, request) if request.name else {}


def _refuse_region(_dataplane: DataPlane, request: Any) -> dict[str, Any]:
    raise BadRequestError(
        f"shared memory is not supported, so there is no region '{request.name}': carry tensors in the message"
    )


def _log_settings(dataplane: DataPlane, request: Any) -> dict[str, Any]:
    settings = dataplane.diagnostics.log_settings(decode_parameters(request.settings))
    return {"settings": {key: {_LOG_FIELDS[type(value)]: value} for key, value in settings.items()}}


def _trace_settings(dataplane: DataPlane, request: Any) -> dict[str, Any]:
    """On the wire every setting is a list of strings, and an empty one clears it."""
    changes: dict[str, Any] = {}
    for key, setting in request.settings.items():
        values = list(setting.value)
        changes[key] = values[0] if len(values) == 1 and key != "trace_level" else values or None
    settings = dataplane.diagnostics.trace_settings(request.model_name or None, changes)
    lists = {key: value if isinstance(value, list) else [value] for key, value in settings.items()}
    return {"settings": {key: {"value": values} for key, values in lists.items()}}


_ANSWERS: dict[str, _Answer] = {
    "ServerLive": lambda _dataplane, _request: {"live": True},
    "ServerReady": lambda dataplane, _request: {"ready": dataplane.ready},
    "ServerMetadata": lambda dataplane, _request: metadata.server_metadata(dataplane.settings.server_name),
    "ModelReady": lambda dataplane, request: {
        "ready": dataplane.registry.is_ready(request.name, request.version)
    },
    "ModelMetadata": _model_metadata,
    "ModelConfig": _model_config,
    "ModelStatistics": lambda dataplane, request: dataplane.statistics.report(request.name, request.version),
    "RepositoryIndex": _index,
    "RepositoryModelLoad": _load,
    "RepositoryModelUnload": _unload,
    "SystemSharedMemoryStatus": _no_regions,
    "SystemSharedMemoryRegister": _refuse_region,
    "SystemSharedMemoryUnregister": lambda _dataplane, _request: {},
    "CudaSharedMemoryStatus": _no_regions,
    "CudaSharedMemoryRegister": _refuse_region,
    "CudaSharedMemoryUnregister": lambda _dataplane, _request: {},
    "TraceSetting": _trace_settings,
    "LogSettings": _log_settings,
}
