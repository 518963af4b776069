"""Applying --grpc-restricted-protocol to Triton's calls."""

from collections.abc import Awaitable, Callable, Mapping
from typing import Any

from ..errors import UnavailableError
from ..restrictions import Restriction
from .wire import Context, refuse

Handler = Callable[[Any, Context], Awaitable[Any]]

_CALLS_BY_GROUP = {
    "health": "ServerLive ServerReady ModelReady Check",
    "metadata": "ServerMetadata ModelMetadata",
    "inference": "ModelInfer ModelStreamInfer",
    "shared-memory": "SystemSharedMemoryStatus SystemSharedMemoryRegister SystemSharedMemoryUnregister "
    "CudaSharedMemoryStatus CudaSharedMemoryRegister CudaSharedMemoryUnregister",
    "model-config": "ModelConfig",
    "model-repository": "RepositoryIndex RepositoryModelLoad RepositoryModelUnload",
    "statistics": "ModelStatistics",
    "trace": "TraceSetting",
    "logging": "LogSettings",
}
_GROUPS = {call: group for group, calls in _CALLS_BY_GROUP.items() for call in calls.split()}


def restricted(name: str, handler: Handler, restrictions: Mapping[str, Restriction]) -> Handler:
    """The handler of the call `name`, behind a check of the header that its group needs, if any."""
    needed = restrictions.get(_GROUPS[name])
    if needed is None:
        return handler

    async def checking(request: Any, context: Context) -> Any:
        headers: dict[str, str | bytes] = dict(context.invocation_metadata() or ())
        sent = headers.get(needed.header.lower(), b"")
        if not needed.admits(sent if isinstance(sent, bytes) else sent.encode()):
            message = (
                f"This protocol is restricted, expecting header '{needed.header}' "
                "as --grpc-restricted-protocol sets it"
            )
            await refuse(context, UnavailableError(message))
        return await handler(request, context)

    return checking
