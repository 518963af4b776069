"""Loads a model's structure. `onnx.load` would hold every weight in memory twice, so we seek past them."""

import os
from pathlib import Path
from typing import Any, BinaryIO

from google.protobuf.message import DecodeError  # type: ignore[import-untyped, unused-ignore]
from onnx import ModelProto, TensorProto

from npu_sim.errors import InputError

_SMALL_BYTES = 4096  # fields up to this size are kept whole: they may be shapes, axes or scales
_VARINT, _DELIMITED = 0, 2
_FIXED_BYTES = {1: 8, 5: 4}  # by protobuf wire type


def load_without_weights(path: Path) -> ModelProto:
    """An ONNX file's model, less the contents of its large tensors."""
    model = ModelProto()
    try:
        with path.open("rb") as file:
            start = file.read(64)
            if not start:
                raise InputError("the file is empty. Export or copy the model again.")
            if b"version https://git-lfs" in start:
                raise InputError("this is a Git LFS pointer, not the model. Run 'git lfs pull' to fetch it.")
            if start.startswith((b"\x1f\x8b", b"PK\x03\x04")):
                raise InputError("this is an archive, not an ONNX model. Unpack it, or export it to ONNX.")
            size = file.seek(0, os.SEEK_END)
            file.seek(0)
            model.ParseFromString(_slim_message(file, size, ModelProto.DESCRIPTOR))
        if not model.graph.output or not model.opset_import:
            raise DecodeError
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}. Check the path.") from None
    except (DecodeError, RecursionError):
        raise InputError("not an ONNX model, or cut short. Export or copy the model again.") from None
    return model


def _slim_message(file: BinaryIO, end: int, descriptor: Any) -> bytes:
    """The message that runs up to `end`, less the large fields of the tensors inside it."""
    kept = bytearray()
    while file.tell() < end:
        key = _read_varint(file)
        number, wire_type = divmod(key, 8)
        if wire_type == _VARINT:
            kept += _varint(key) + _varint(_read_varint(file))
        elif wire_type in _FIXED_BYTES:
            kept += _varint(key) + file.read(_FIXED_BYTES[wire_type])
        elif wire_type == _DELIMITED:
            size = _read_varint(file)
            if size > end - file.tell():
                raise DecodeError
            field = descriptor.fields_by_number.get(number)
            if size > _SMALL_BYTES and (field is None or descriptor is TensorProto.DESCRIPTOR):
                file.seek(size, os.SEEK_CUR)
                continue
            if size > _SMALL_BYTES and field.message_type:
                body = _slim_message(file, file.tell() + size, field.message_type)
            else:
                body = file.read(size)
            kept += _varint(key) + _varint(len(body)) + body
        else:
            raise DecodeError
    return bytes(kept)


def _read_varint(file: BinaryIO) -> int:
    value = 0
    for shift in range(0, 70, 7):
        byte = file.read(1)
        if not byte:
            break
        value |= (byte[0] & 0x7F) << shift
        if byte[0] < 0x80:
            return value
    raise DecodeError


def _varint(value: int) -> bytes:
    """A number as protobuf writes it: seven bits to a byte, with the top bit set on all but the last."""
    encoded = bytearray()
    while value >= 0x80:
        encoded.append(value & 0x7F | 0x80)
        value >>= 7
    return bytes([*encoded, value])
