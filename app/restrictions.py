"""Triton's restricted APIs: groups of routes or calls that need a header with an agreed value."""

import hmac
import re
from collections.abc import Iterable
from typing import NamedTuple

from npu_sim.errors import InputError

GROUPS = (
    "health",
    "metadata",
    "inference",
    "shared-memory",
    "model-config",
    "model-repository",
    "statistics",
    "trace",
    "logging",
)
_FORM = re.compile(r"([^:]+):([^=]+)=(.+)")


class Restriction(NamedTuple):
    """The header that a client must send, and its value."""

    header: str
    value: str

    def admits(self, sent: bytes) -> bool:
        """Whether `sent` is the agreed value, compared in constant time."""
        return hmac.compare_digest(sent, self.value.encode(errors="surrogateescape"))


def read_restrictions(flag: str, texts: Iterable[str], header_prefix: str = "") -> dict[str, Restriction]:
    """The restriction on each group, from the values of `flag`."""
    restrictions = {}
    for text in texts:
        parts = _FORM.fullmatch(text)
        if parts is None or not parts[2].isascii():
            raise InputError(f"{flag} takes GROUPS:KEY=VALUE, such as model-repository,trace:admin-key=abc.")
        for group in parts[1].split(","):
            if group not in GROUPS:
                raise InputError(f"{flag} has no group '{group}'. Choose from {', '.join(GROUPS)}.")
            if group in restrictions:
                raise InputError(f"{flag} names '{group}' twice. Give each group one key.")
            restrictions[group] = Restriction(header_prefix + parts[2], parts[3])
    return restrictions
