"""Compressing a reply as its request's Accept-Encoding asks."""

import asyncio
import functools
import zlib

_SMALL_BYTES = 2048
_LARGE_BYTES = 2**17


@functools.lru_cache(maxsize=64)
def choose_encoding(accepted: bytes) -> bytes | None:
    """The encoding that Accept-Encoding asks for, or None for uncompressed.

    As in Triton, the highest q wins, and the first of equals.
    """
    best, best_quality = None, 0.0
    for entry in accepted.lower().split(b","):
        name, _, weight = (part.strip() for part in entry.partition(b";"))
        try:
            quality = float(weight.removeprefix(b"q=") or 1)
        except ValueError:
            continue
        if name in (b"gzip", b"deflate", b"identity") and quality > best_quality:
            best, best_quality = name, quality
    return None if best == b"identity" else best


async def compress(plain: bytes, encoding: bytes) -> bytes:
    """Compress a reply with gzip or deflate."""
    if len(plain) > _LARGE_BYTES:  # it would hold up other replies
        return await asyncio.to_thread(_compress, plain, encoding)
    return _compress(plain, encoding)


def _compress(plain: bytes, encoding: bytes) -> bytes:
    # Most clients ask for gzip by default, and setting up zlib's full tables costs more than a small reply.
    window_bits, memory_level = (9, 2) if len(plain) <= _SMALL_BYTES else (zlib.MAX_WBITS, zlib.DEF_MEM_LEVEL)
    if encoding == b"gzip":
        window_bits += 16  # this is how zlib is asked for gzip's header
    stream = zlib.compressobj(1, zlib.DEFLATED, window_bits, memory_level)
    return stream.compress(plain) + stream.flush()
