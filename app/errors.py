"""Why a request failed, in terms that every transport can translate."""

from npu_sim.errors import PremaError

STOPPED = "The server stopped before the request had finished"
OUT_OF_MEMORY = "The server has too little memory for this request"


class ServingError(PremaError):
    """A request that gets an error reply. `status` is HTTP's; the gRPC edge picks its code by it."""

    status = 500


class BadRequestError(ServingError):
    """The request is malformed, or does not fit its model."""

    status = 400


class RefusedError(BadRequestError):
    """The request arrived, and its model or one of its steps found it at fault."""

    def __init__(self, message: str, arrival_ns: int) -> None:
        super().__init__(message)
        self.arrival_ns = arrival_ns


class NotFoundError(ServingError):
    """The model, version, run or route does not exist."""

    status = 404


class UnsupportedError(ServingError):
    """The request needs a feature that this server lacks."""

    status = 501


class UnknownEncodingError(UnsupportedError):
    """The body is compressed in a way that this server cannot read."""


class UnavailableError(ServingError):
    """The server cannot serve the request now."""

    status = 503


class QueueError(UnavailableError):
    """The request reached its queue, and was turned away or dropped there."""

    def __init__(self, message: str, arrival_ns: int) -> None:
        super().__init__(message)
        self.arrival_ns = arrival_ns


class StalledError(ServingError):
    """The client took too long to send its request."""

    status = 408


class TooLargeError(ServingError):
    """The message exceeds a limit on size."""

    status = 413


class ForbiddenError(ServingError):
    """The server was not started with the flag that allows this request."""

    status = 403


class ConflictError(ServingError):
    """The request does not fit the present state of the server or of a run."""

    status = 409


class TooManyError(ServingError):
    """The server already holds as many runs as it may."""

    status = 429
