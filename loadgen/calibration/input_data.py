"""Real inputs for models, from a file in perf_analyzer's `--input-data` JSON format."""

import base64
from pathlib import Path
from typing import Any

import orjson

from loadgen.calibration.served import ServedModel, UnmeasurableError
from loadgen.calibration.tensors import Tensor, from_binary, from_json
from npu_sim.errors import InputError

Example = dict[str, Tensor]
"""The inputs of one request, without a batch axis."""


def read_input_data(path: Path | str | None) -> list[dict[str, Any]]:
    """The file's entries, each of which names some inputs; none without a file."""
    if path is None:
        return []
    try:
        data = orjson.loads(Path(path).read_bytes())["data"]
        entries = [entry for each in data for entry in (each if isinstance(each, list) else [each])]
    except OSError as error:
        raise InputError(f"--input-data {path}: cannot read it: {error.strerror}.") from None
    except (ValueError, KeyError, TypeError):
        entries = []
    if not entries or not all(isinstance(entry, dict) for entry in entries):
        raise InputError(
            f"--input-data {path} is not in perf_analyzer's JSON format. Write it like "
            '{"data": [{"IDS": {"content": [101, 7592], "shape": [2]}}]}.'
        )
    return entries


def examples_for(model: ServedModel, entries: list[dict[str, Any]]) -> list[Example]:
    """The entries that name all of a model's required inputs, and no input that it lacks."""
    inputs = {tensor["name"]: tensor for tensor in model.inputs}
    required = {tensor["name"] for tensor in model.signature.inputs}
    return [
        {name: _tensor(inputs[name], entry[name], model.max_batch > 0) for name in inputs if name in entry}
        for entry in entries
        if required <= entry.keys() <= inputs.keys()
    ]


def _tensor(described: dict[str, Any], given: Any, batches: bool) -> Tensor:
    datatype, dims = described["datatype"], described["shape"][1 if batches else 0 :]
    shape = given.get("shape", dims) if isinstance(given, dict) else dims
    content = given.get("content", given) if isinstance(given, dict) else given
    try:
        if isinstance(content, dict) and datatype != "BYTES":
            values = from_binary(datatype, base64.b64decode(content["b64"]))
        else:
            listed = content if isinstance(content, list) else [content]
            decoded = [base64.b64decode(each["b64"]) if isinstance(each, dict) else each for each in listed]
            values = from_json(datatype, decoded)
        return Tensor(datatype, values.reshape(shape))
    except (ValueError, KeyError, TypeError, OverflowError):
        raise UnmeasurableError(
            f"--input-data does not fit its input '{described['name']}', which is {datatype} {dims}. "
            'Give that many values, and a "shape" without the batch axis.'
        ) from None
