"""Making a large reply without holding up the others."""

import asyncio
import math
from collections.abc import Sequence

from ..workers.pool import Workers
from .outputs import Output

_RANKED_AT_ONCE = 2**17
_CLASSES_AT_ONCE = 2**11
_JOINED_AT_ONCE_BYTES = 2**20


def is_large(outputs: Sequence[Output]) -> bool:
    """Whether a reply with these outputs should be made by `make_pieces` and `join`."""
    return any(not each.is_small or (each.top_shape and _slow_to_rank(each)) for each in outputs)


async def make_pieces(outputs: Sequence[Output], workers: Workers) -> list[list[bytes]]:
    """The contents of each output, in pieces that take little memory until they are joined."""
    contents = []
    for output in outputs:
        if output.top_shape is None and output.has_quick_pieces:
            contents.append(output.pieces())
        elif output.top_shape is None or _slow_to_rank(output):
            contents.append([await workers.call(output.size_bytes, Output.contents, output)])
        else:
            contents.append([output.contents()])
    return contents


async def join(pieces: list[bytes]) -> bytes:
    """Join a reply's pieces without holding up the event loop.

    Python lets go of the GIL for a long join, so here a thread is enough.
    """
    if sum(map(len, pieces)) <= _JOINED_AT_ONCE_BYTES:
        return b"".join(pieces)
    return await asyncio.to_thread(b"".join, pieces)


def _slow_to_rank(output: Output) -> bool:
    return math.prod(output.source_shape) > _RANKED_AT_ONCE or math.prod(output.shape) > _CLASSES_AT_ONCE
