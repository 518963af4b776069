"""Builds infer requests from a model's metadata."""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import orjson

from loadgen.traces.sources import Shape
from npu_sim.errors import InputError
from npu_sim.parts import settle_priority

MAX_PAYLOAD_BYTES = 1 << 30

# An element of zeros; for BYTES that is an empty string.
_ELEMENT_BYTES = {"BOOL": 1, "BYTES": 4, "BF16": 2} | {
    f"{kind}{bits}": bits // 8 for kind in ("UINT", "INT", "FP") for bits in (8, 16, 32, 64)
}


class Signature(NamedTuple):
    """A model's inputs as its metadata lists them, and which axis of each is its sequence."""

    inputs: list[dict[str, Any]]
    batches: bool
    sequence_axes: Mapping[str, int]
    priority_levels: int
    default_priority_level: int


class Payloads:
    """A builder of the bodies of infer requests.

    `style` is `shape` (no data), `binary` or `json`. Real tensors hold zeros, which any model can take.
    """

    def __init__(self, signatures: Mapping[str, Signature], style: str) -> None:
        self._signatures = signatures
        self._style = style
        self._inputs = lru_cache(maxsize=1 << 15 if style == "shape" else 32)(self._build_inputs)

    def request(
        self, shape: Shape, request_id: str, parameters: dict[str, Any]
    ) -> tuple[bytes, dict[str, str]]:
        """The body and its headers."""
        inputs, data_bytes = self._inputs(shape.model, shape.batch, shape.input_length)
        if self._style != "json":
            parameters["binary_data_output"] = True
        header = orjson.dumps({"id": request_id, "parameters": parameters, "inputs": inputs})
        if self._style != "binary":
            return header, {"Content-Type": "application/json"}
        return header + bytes(data_bytes), {"Inference-Header-Content-Length": str(len(header))}

    def level(self, model: str, priority: int | str) -> int:
        """The number that stands for a priority on the wire."""
        signature = self._signatures[model]
        return settle_priority(priority, signature.priority_levels, signature.default_priority_level)[0]

    def check(self, shape: Shape) -> None:
        """Raise InputError if no request of this shape can be built."""
        self._inputs(shape.model, shape.batch, shape.input_length)

    def _build_inputs(self, model: str, batch: int, input_length: int) -> tuple[orjson.Fragment, int]:
        signature = self._signatures[model]
        batch_dims = [batch] if signature.batches else []
        inputs, data_bytes = [], 0
        for tensor in signature.inputs:
            name, datatype = tensor["name"], tensor["datatype"]
            dims = [int(size) for size in tensor["shape"][len(batch_dims) :]]
            if input_length and name in signature.sequence_axes:
                dims[signature.sequence_axes[name]] = input_length
            dims = batch_dims + [1 if size < 0 else size for size in dims]
            described = {"name": name, "datatype": datatype, "shape": dims}
            if self._style == "shape":
                inputs.append(described | {"parameters": {"shape_only": True}})
                continue
            if datatype not in _ELEMENT_BYTES:
                raise InputError(f"Input '{name}' of model '{model}' has the unknown datatype {datatype}.")
            size_bytes = math.prod(dims) * _ELEMENT_BYTES[datatype]
            data_bytes += size_bytes
            if data_bytes > MAX_PAYLOAD_BYTES:
                raise InputError(
                    f"One request to '{model}' with batch {batch} is over 1 GiB. Use a smaller batch."
                )
            if self._style == "binary":
                inputs.append(described | {"parameters": {"binary_data_size": size_bytes}})
            else:
                zero = {"BOOL": False, "BYTES": ""}.get(datatype, 0)
                inputs.append(described | {"data": [zero] * math.prod(dims)})
        return orjson.Fragment(orjson.dumps(inputs)), data_bytes
