"""The values that fill an output: a run of elements, repeated or cut to the output's size."""

from __future__ import annotations

import functools
import struct
import zlib
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import orjson

from .tensors import DATATYPES, flatten, pack_strings

if TYPE_CHECKING:
    from collections.abc import Sequence

    from numpy.typing import NDArray

_MADE_UP_LENGTH = 1009  # a prime, so that the rows of a tensor differ
_LEVELS = 127  # a made-up float is one of so many 128ths, which every floating-point type holds exactly
_LENGTH_PREFIX = struct.Struct("<I")


@dataclass(frozen=True, eq=False)
class Pattern:
    """One or more elements of a datatype, in Triton's binary layout."""

    datatype: str
    packed: bytes
    length: int

    def binary(self, elements: int) -> bytes:
        """So many elements, in Triton's binary layout."""
        repeats, left_over = divmod(elements, self.length)
        return self.packed * repeats + self.packed[: self._offset_of(left_over)]

    def json(self, elements: int) -> bytes:
        """So many elements, as a flat JSON array. Bytes that are not UTF-8 become U+FFFD."""
        if self.datatype != "BYTES":
            return orjson.dumps(self.numbers(elements), option=orjson.OPT_SERIALIZE_NUMPY)
        strings = self._strings(min(elements, self.length))
        repeats, left_over = divmod(elements, self.length)
        return orjson.dumps(strings * repeats + strings[:left_over])

    def numbers(self, elements: int) -> NDArray[Any]:
        """So many elements, as an array. Not for BYTES."""
        values: NDArray[Any]
        count = min(elements, self.length)
        if self.datatype == "BF16":
            values = (np.frombuffer(self.packed, "<u2", count).astype("<u4") << 16).view("<f4")
        elif self.datatype == "BOOL":
            values = np.frombuffer(self.packed, "u1", count) != 0
        else:
            values = np.frombuffer(self.packed, DATATYPES[self.datatype].numpy, count)
        return np.resize(values, elements)

    def _offset_of(self, index: int) -> int:
        if self.datatype != "BYTES":
            return index * DATATYPES[self.datatype].size_bytes
        offset = 0
        for _ in range(index):
            offset += _LENGTH_PREFIX.size + _LENGTH_PREFIX.unpack_from(self.packed, offset)[0]
        return offset

    def _strings(self, count: int) -> list[str]:
        strings, end = [], 0
        for _ in range(count):
            start = end + _LENGTH_PREFIX.size
            end = start + _LENGTH_PREFIX.unpack_from(self.packed, end)[0]
            strings.append(self.packed[start:end].decode(errors="replace"))
        return strings


def pattern_of(datatype: str, values: Sequence[Any] | NDArray[Any]) -> Pattern:
    """A flat run of values that the datatype can hold. Those of BYTES are `bytes`."""
    if datatype == "BYTES":
        return Pattern(datatype, pack_strings(values), len(values))
    with np.errstate(over="ignore"):
        array = np.ascontiguousarray(values, DATATYPES[datatype].numpy)
    if datatype == "BF16":
        array = array.view("<u2")[1::2]  # the upper half of each FP32
    return Pattern(datatype, array.tobytes(), len(values))


def pattern_of_data(name: str, datatype: str, data: Sequence[Any]) -> Pattern:
    """The same, for an input's checked `data`, which may be nested."""
    values, _ = flatten(name, data)
    return pattern_of(datatype, [text.encode() for text in values] if datatype == "BYTES" else list(values))


@functools.lru_cache(maxsize=1024)
def made_up(name: str, datatype: str, bounds: tuple[float, float] | None = None) -> Pattern:
    """Values that depend only on the output's name. Without `bounds`, integers are 0 and floats below 1.

    A client may use an integer as an index or a count, and only 0 is safe as either.
    """
    is_integer = DATATYPES[datatype].bounds is not None
    if is_integer and bounds is None:
        return pattern_of(datatype, [0])
    seed = zlib.crc32(name.encode())
    draws = [zlib.crc32(b"%d" % index, seed) for index in range(_MADE_UP_LENGTH)]
    if datatype == "BYTES":
        return pattern_of(datatype, [b"made-up-%d" % (draw % _LEVELS) for draw in draws])
    if is_integer or datatype == "BOOL":
        low, high = map(int, bounds or (0, 1))
        return pattern_of(datatype, [low + draw * (high - low + 1) // 2**32 for draw in draws])
    if bounds is None:
        return pattern_of(datatype, [draw % _LEVELS / (_LEVELS + 1) for draw in draws])
    # Clear of both ends, which rounding to the datatype might otherwise pass.
    shares = [(draw % _LEVELS + 1) / (_LEVELS + 1) for draw in draws]
    return pattern_of(datatype, [bounds[0] * (1 - share) + bounds[1] * share for share in shares])
