"""Made-up output tensors: the declared type and shape, and the same values every time."""

from __future__ import annotations

import functools
import math
import zlib
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import orjson

from npu_sim.parts import output_shape

from ..errors import BadRequestError
from ..limits import MAX_OUTPUT_BYTES
from .tensors import DATATYPES, pack_strings

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from npu_sim import Work
    from npu_sim.parts import TensorSpec

    from .request import InferRequest, RequestedOutput

_PATTERN_LENGTH = 1009  # a prime, so that the rows of a tensor differ
CACHED_ELEMENTS = 2**15  # with the cache's 256 entries, this bounds its memory
_PIECE_ELEMENTS = 32 * _PATTERN_LENGTH  # whole patterns, so that every piece is the same
_STRING_BYTES = 16  # what one made-up string counts for against the limit
_JSON_VALUE_BYTES = 10  # the same for a number or a boolean as JSON, with its comma
_CLASS_BYTES = 256  # the same for a classification entry, which is slow to make


class Output(NamedTuple):
    """One tensor of a reply. It is planned on arrival, and its contents made when it leaves."""

    name: str
    source_datatype: str
    source_shape: tuple[int, ...]
    binary: bool
    top_shape: tuple[int, ...] | None = None  # set for a classification
    labels: tuple[str, ...] = ()

    @property
    def datatype(self) -> str:
        """The datatype in the reply, where a classification is strings."""
        return self.source_datatype if self.top_shape is None else "BYTES"

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape in the reply, where a classification has only the top classes."""
        return self.source_shape if self.top_shape is None else self.top_shape

    @property
    def size_bytes(self) -> int:
        """The bytes that count against the output limit: at least the size of its contents, labels aside."""
        if self.source_datatype == "BYTES":
            each_bytes = _STRING_BYTES
        elif self.binary or self.top_shape:
            each_bytes = DATATYPES[self.source_datatype].size_bytes
        else:
            each_bytes = _JSON_VALUE_BYTES
        classes = math.prod(self.top_shape) if self.top_shape else 0
        return math.prod(self.source_shape) * each_bytes + classes * _CLASS_BYTES

    def pieces(self) -> list[bytes]:
        """`contents` in pieces, which are quick to make because the values repeat. Not for a classification."""
        repeats, left_over = divmod(math.prod(self.source_shape), _PIECE_ELEMENTS)
        if not repeats:
            return [self.contents()]
        piece = self._replace(source_shape=(_PIECE_ELEMENTS,)).contents()
        last = self._replace(source_shape=(left_over or _PIECE_ELEMENTS,)).contents()
        before_last = repeats if left_over else repeats - 1
        if self.binary:
            return [*[piece] * before_last, last]
        return [b"[", *[piece[1:-1] + b","] * before_last, last[1:]]

    def contents(self) -> bytes:
        """The tensor's values: in Triton's binary layout if `binary`, and otherwise as a flat JSON array."""
        small = math.prod(self.source_shape) <= CACHED_ELEMENTS
        return _cached_contents(self) if small else _contents(self)


def plan_outputs(
    work: Work, request: InferRequest, input_length: int, limit_bytes: int = MAX_OUTPUT_BYTES
) -> list[Output]:
    """The outputs that a checked request asks for."""
    model, input_shapes = work.model, request.shapes()
    specs = {spec.name: spec for spec in model.outputs}
    length = work.output_length or input_length
    outputs = []
    for wanted in request.outputs:
        spec = specs[wanted.name]
        if work.pipeline is None or (spec.values is not None and spec.values.echo):
            shape = output_shape(model, spec, input_shapes, work.batch, length)
        else:
            shape = work.pipeline.output_shapes[spec.name]
        batch_axes = 1 if model.max_batch_size else 0
        outputs.append(_plan(spec, wanted, shape[:batch_axes], shape[batch_axes:]))
    _check_size(outputs, limit_bytes)
    return outputs


def _plan(
    spec: TensorSpec, wanted: RequestedOutput, batch_axis: tuple[int, ...], dims: tuple[int, ...]
) -> Output:
    if wanted.classification:
        if spec.datatype in ("BYTES", "BOOL"):
            raise BadRequestError(
                f"class result not available for output '{spec.name}' of type {spec.datatype}"
            )
        top = (*batch_axis, min(wanted.classification, math.prod(dims)))
        return Output(spec.name, spec.datatype, batch_axis + dims, wanted.binary, top, spec.labels)
    if not wanted.binary and not DATATYPES[spec.datatype].json_types:
        raise BadRequestError(
            f"sending {spec.datatype} data via JSON is not supported. "
            f"Please use the binary data format for output '{spec.name}'"
        )
    return Output(spec.name, spec.datatype, batch_axis + dims, wanted.binary)


def _check_size(outputs: list[Output], limit_bytes: int) -> None:
    size_bytes = sum(output.size_bytes for output in outputs)
    if size_bytes > limit_bytes:
        smaller = (
            "Ask for fewer outputs" if all(each.binary for each in outputs) else "Ask for binary outputs"
        )
        raise BadRequestError(
            f"the outputs would take {size_bytes} bytes, and the limit is {limit_bytes}. "
            f"{smaller}, use a smaller batch or shape, or raise --max-output-size"
        )


def _contents(output: Output) -> bytes:
    values = _made_up(output.name, output.source_datatype, math.prod(output.source_shape))
    if output.datatype == "BYTES":
        strings = _classify(values, output) if output.top_shape else values.tolist()
        return pack_strings(map(str.encode, strings)) if output.binary else orjson.dumps(strings)
    if not output.binary:
        return orjson.dumps(values, option=orjson.OPT_SERIALIZE_NUMPY)
    if output.datatype == "BF16":
        return values.view("<u2")[1::2].tobytes()  # the upper half of each FP32
    return values.tobytes()


_cached_contents = functools.lru_cache(maxsize=256)(_contents)


def _made_up(name: str, datatype: str, elements: int) -> NDArray[Any]:
    seed = zlib.crc32(name.encode())
    pattern: NDArray[Any] = np.array(
        [zlib.crc32(b"%d" % index, seed) % 127 for index in range(min(elements, _PATTERN_LENGTH))]
    )
    if datatype == "BYTES":
        pattern = np.array([f"made-up-{value}" for value in pattern])
    elif datatype == "BOOL":
        pattern = pattern % 2
    elif DATATYPES[datatype].bounds is None:
        pattern = pattern / 128  # exact in every floating-point type
    return np.resize(pattern.astype(DATATYPES[datatype].numpy), elements)


def _classify(values: NDArray[Any], output: Output) -> list[str]:
    """Triton's `value:index[:label]` for the largest values of each batch item."""
    *batch_axis, count = output.shape
    spelling = "d" if DATATYPES[output.source_datatype].bounds else ".6f"
    entries = []
    for row in np.split(values, math.prod(batch_axis)):
        for index in np.argsort(-row.astype(np.float32), kind="stable")[:count].tolist():
            label = f":{output.labels[index]}" if index < len(output.labels) else ""
            entries.append(f"{row[index].item():{spelling}}:{index}{label}")
    return entries
