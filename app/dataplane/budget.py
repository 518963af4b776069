"""A bound on the bytes that requests hold between them."""

import contextlib
import weakref
from collections.abc import Iterator

from ..errors import UnavailableError


class Budget:
    """Bytes that requests take and give back. A request that would overdraw it gets a 503."""

    def __init__(self, limit_bytes: int, flag: str, holders: str = "The requests now arriving") -> None:
        self._limit_bytes = limit_bytes
        self._flag = flag
        self._holders = holders
        self._held_bytes = 0

    def take(self, size_bytes: int) -> int:
        """Reserve `size_bytes`, or raise if they do not fit. Returns the bytes reserved."""
        if self._held_bytes + size_bytes > self._limit_bytes:
            raise UnavailableError(
                f"{self._holders} fill the server's limit of {self._limit_bytes} bytes. Try again "
                f"with fewer large requests at once, or raise {self._flag} above half of that limit"
            )
        self._held_bytes += size_bytes
        return size_bytes

    def give_back(self, size_bytes: int) -> None:
        """Release bytes that `take` reserved."""
        self._held_bytes -= size_bytes

    def take_for(self, holder: object, size_bytes: int) -> None:
        """Reserve `size_bytes` until `holder` is freed."""
        weakref.finalize(holder, self.give_back, self.take(size_bytes))

    @contextlib.contextmanager
    def holding(self, size_bytes: int) -> Iterator[None]:
        """Reserve `size_bytes` for the length of a `with` block."""
        self.take(size_bytes)
        try:
            yield
        finally:
            self.give_back(size_bytes)
