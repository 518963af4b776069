"""Why a request failed, in terms that every transport can translate."""

from npu_sim.errors import PremaError

STOPPED = "The server stopped before the request had finished"
OUT_OF_MEMORY = "The server has too little memory for this request"


class ServingError(PremaError):
    """A request that gets an error reply. `status` is HTTP's; the gRPC edge picks its code by it."""

    status = 500


class BadRequestError(ServingError):
    status = 400


class NotFoundError(ServingError):
    status = 404


class UnsupportedError(ServingError):
    status = 501


class UnavailableError(ServingError):
    status = 503


class QueueError(UnavailableError):
    """The request reached its queue, and was turned away or dropped there."""

    def __init__(self, message: str, arrival_ns: int) -> None:
        super().__init__(message)
        self.arrival_ns = arrival_ns


class StalledError(ServingError):
    status = 408


class TooLargeError(ServingError):
    status = 413


class ForbiddenError(ServingError):
    status = 403


class ConflictError(ServingError):
    status = 409


class TooManyError(ServingError):
    status = 429
