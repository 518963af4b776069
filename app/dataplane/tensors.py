"""Triton's datatypes, and whether a tensor's contents fit its datatype and shape."""

import struct
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from ..errors import BadRequestError
from ..limits import MAX_RANK

_LENGTH_PREFIX = struct.Struct("<I")


class Datatype(NamedTuple):
    """How one of Triton's datatypes is held in binary, in NumPy and in JSON."""

    size_bytes: int  # of one element; for BYTES, of its length prefix
    numpy: str
    json_types: frozenset[type]  # empty if JSON cannot carry it
    bounds: tuple[int, int] | None = None


def _integer(size_bytes: int, *, signed: bool) -> Datatype:
    span = 256**size_bytes
    lowest = -span // 2 if signed else 0
    code = f"<{'i' if signed else 'u'}{size_bytes}"
    return Datatype(size_bytes, code, frozenset({int}), (lowest, lowest + span - 1))


DATATYPES: dict[str, Datatype] = {
    "BOOL": Datatype(1, "?", frozenset({bool})),
    **{f"UINT{8 * size}": _integer(size, signed=False) for size in (1, 2, 4, 8)},
    **{f"INT{8 * size}": _integer(size, signed=True) for size in (1, 2, 4, 8)},
    "FP16": Datatype(2, "<f2", frozenset()),
    "BF16": Datatype(2, "<f4", frozenset()),  # NumPy has none: held as FP32, cut when packed
    "FP32": Datatype(4, "<f4", frozenset({int, float})),
    "FP64": Datatype(8, "<f8", frozenset({int, float})),
    "BYTES": Datatype(_LENGTH_PREFIX.size, "O", frozenset({str})),
}


def check_values(name: str, datatype: str, elements: int, values: Sequence[Any]) -> None:
    """Refuse an input's JSON `data`, flat or nested, unless it is `elements` values of the datatype."""
    _, _, allowed, bounds = DATATYPES[datatype]
    if not allowed:
        raise BadRequestError(
            f"receiving {datatype} data via JSON is not supported. "
            f"Please use the binary data format for input '{name}'"
        )
    values, found = flatten(name, values)
    if len(values) != elements:
        raise BadRequestError(
            f"Shape does not match true shape of 'data' field of input '{name}': "
            f"the shape needs {elements} values, got {len(values)}"
        )
    if not found <= allowed:
        index = next(index for index, value in enumerate(values) if type(value) not in allowed)
        raise BadRequestError(f"value {index} in 'data' of input '{name}' is not a {datatype}")
    if bounds and values and (min(values) < bounds[0] or max(values) > bounds[1]):
        raise BadRequestError(
            f"'data' of input '{name}' is out of range: {datatype} holds {bounds[0]} to {bounds[1]}"
        )


def flatten(name: str, values: Sequence[Any]) -> tuple[Sequence[Any], set[type]]:
    """The values in row-major order, and the types among them."""
    for _ in range(MAX_RANK):
        found = set(map(type, values))
        if list not in found:
            return values, found
        flat: list[Any] = []
        for value in values:
            if type(value) is list:
                flat += value
            else:
                flat.append(value)
        values = flat
    raise BadRequestError(f"'data' of input '{name}' is nested more than {MAX_RANK} deep")


def check_packed_strings(name: str, elements: int, packed: bytes | memoryview) -> None:
    """Refuse `packed` unless it is exactly `elements` strings, each after its length."""
    offset = count = 0
    while count < elements and offset + _LENGTH_PREFIX.size <= len(packed):
        offset += _LENGTH_PREFIX.size + _LENGTH_PREFIX.unpack_from(packed, offset)[0]
        count += 1
    if count != elements or offset != len(packed):
        raise BadRequestError(
            f"expected {elements} string elements for inference input '{name}', each a 4-byte "
            f"little-endian length and then its bytes; the {len(packed)} bytes sent are not that"
        )


def pack_strings(strings: Iterable[bytes]) -> bytes:
    """Strings in Triton's binary layout, each after its length."""
    return b"".join(_LENGTH_PREFIX.pack(len(string)) + string for string in strings)
