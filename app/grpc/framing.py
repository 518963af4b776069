"""Protobuf's outermost layer, by hand, so that large raw tensors are not copied into and out of messages."""

_WIRE_TYPES = 8  # protobuf's tag is the field's number times this, plus its wire type
_LENGTH_DELIMITED = 2
_MAX_VARINT_BYTES = 10
_MAX_FIELDS = 256  # any more are left to protobuf, which is quicker at them


def framed(number: int, pieces: list[bytes]) -> list[bytes]:
    """The field `number`, holding `pieces`. Appended to a serialised message, it becomes part of it."""
    tag = number * _WIRE_TYPES + _LENGTH_DELIMITED
    return [_varint(tag), _varint(sum(map(len, pieces))), *pieces]


def split_off(number: int, wire: bytes) -> tuple[list[memoryview], list[memoryview]] | None:
    """The message's other fields, whole, and the values of the field `number`.

    None unless the message is a few fields that each give their length.
    """
    view = memoryview(wire)
    others: list[memoryview] = []
    values: list[memoryview] = []
    end = 0
    for _ in range(_MAX_FIELDS):
        if end == len(wire):
            return others, values
        start = end
        try:
            tag, after_tag = _read_varint(wire, start)
            size_bytes, after_size = _read_varint(wire, after_tag)
        except ValueError:
            return None
        end = after_size + size_bytes
        field_number, wire_type = divmod(tag, _WIRE_TYPES)
        if wire_type != _LENGTH_DELIMITED or end > len(wire):
            return None
        if field_number == number:
            values.append(view[after_size:end])
        else:
            others.append(view[start:end])
    return None


def _varint(value: int) -> bytes:
    """A number as protobuf writes it: seven bits to a byte, with the top bit set on all but the last."""
    encoded = bytearray()
    while value >= 0x80:
        encoded.append(value & 0x7F | 0x80)
        value >>= 7
    encoded.append(value)
    return bytes(encoded)


def _read_varint(wire: bytes, start: int) -> tuple[int, int]:
    """The number at `start`, and where it ends."""
    value = 0
    for index, byte in enumerate(wire[start : start + _MAX_VARINT_BYTES]):
        value |= (byte & 0x7F) << 7 * index
        if byte < 0x80:
            return value, start + index + 1
    raise ValueError("the number does not end")
