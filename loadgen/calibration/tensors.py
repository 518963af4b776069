"""Tensors as arrays, to and from the v2 protocol's JSON and binary forms."""

from typing import Any, NamedTuple

import numpy as np
import orjson

_NUMPY_TYPES = {"BOOL": "?", "FP16": "<f2", "BF16": "<f4", "FP32": "<f4", "FP64": "<f8"}


class Tensor(NamedTuple):
    """A tensor's datatype and values. BYTES are held as Python's bytes, and BF16 as FP32."""

    datatype: str
    values: Any


def from_json(datatype: str, data: Any) -> Any:
    """A flat array of JSON's values."""
    if datatype != "BYTES":
        return np.array(data, _NUMPY_TYPES.get(datatype) or datatype.lower()).ravel()
    texts = np.array(data, object).ravel()
    return np.array([each if isinstance(each, bytes) else str(each).encode() for each in texts], object)


def from_binary(datatype: str, data: bytes) -> Any:
    """A flat array of the binary extension's bytes."""
    if datatype == "BF16":
        return (np.frombuffer(data, "<u2").astype("<u4") << 16).view("<f4")
    if datatype != "BYTES":
        return np.frombuffer(data, _NUMPY_TYPES.get(datatype) or datatype.lower())
    texts, start = [], 0
    while start < len(data):
        end = start + 4 + int.from_bytes(data[start : start + 4], "little")
        texts.append(data[start + 4 : end])
        start = end
    return np.array(texts, object)


def to_json(tensor: Tensor) -> list[Any]:
    """A tensor's values as a flat list."""
    flat = tensor.values.ravel().tolist()
    return [each.decode() for each in flat] if tensor.datatype == "BYTES" else list(flat)


def to_binary(tensor: Tensor) -> bytes:
    """A tensor's values as the binary extension sends them."""
    if tensor.datatype == "BYTES":
        return b"".join(len(each).to_bytes(4, "little") + each for each in tensor.values.ravel())
    if tensor.datatype == "BF16":
        return bytes((tensor.values.view("<u4") >> 16).astype("<u2").tobytes())
    return bytes(tensor.values.tobytes())


def read_outputs(content: bytes, json_bytes: int) -> dict[str, Tensor]:
    """The outputs in a reply, of which the first `json_bytes` are JSON."""
    outputs, start = {}, json_bytes
    for output in orjson.loads(content[:json_bytes])["outputs"]:
        datatype, size = output["datatype"], (output.get("parameters") or {}).get("binary_data_size")
        if size is None:
            values = from_json(datatype, output["data"])
        else:
            values = from_binary(datatype, content[start : start + size])
            start += size
        outputs[str(output["name"])] = Tensor(datatype, values.reshape(output["shape"]))
    return outputs
