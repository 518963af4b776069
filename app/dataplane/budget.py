"""A bound on the bytes that requests hold between them before they are accepted."""

import contextlib
from collections.abc import Iterator

from ..errors import UnavailableError


class Budget:
    """Bytes that requests take and give back. A request that would overdraw it gets a 503."""

    def __init__(self, limit_bytes: int, flag: str) -> None:
        self._limit_bytes = limit_bytes
        self._flag = flag
        self._held_bytes = 0

    def take(self, size_bytes: int) -> int:
        """Reserve `size_bytes`, or raise if they do not fit. Returns the bytes reserved."""
        if self._held_bytes + size_bytes > self._limit_bytes:
            raise UnavailableError(
                f"The requests now arriving fill the server's limit of {self._limit_bytes} bytes. Try again "
                f"with fewer large requests at once, or raise {self._flag} above half of that limit"
            )
        self._held_bytes += size_bytes
        return size_bytes

    def give_back(self, size_bytes: int) -> None:
        """Release bytes that `take` reserved."""
        self._held_bytes -= size_bytes

    @contextlib.contextmanager
    def holding(self, size_bytes: int) -> Iterator[None]:
        """Reserve `size_bytes` for the length of a `with` block."""
        self.take(size_bytes)
        try:
            yield
        finally:
            self.give_back(size_bytes)
