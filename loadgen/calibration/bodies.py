"""The bodies of one model's requests, made up or from real inputs."""

import itertools
import secrets
from collections.abc import Sequence
from typing import Any

import numpy as np
import orjson

from loadgen.calibration.input_data import Example, examples_for
from loadgen.calibration.served import ServedModel, UnmeasurableError
from loadgen.calibration.tensors import Tensor, to_binary, to_json
from loadgen.remote.payloads import Payloads
from loadgen.remote.server import Server
from loadgen.traces.sources import Shape

Body = tuple[bytes, dict[str, str]]
"""A request's content and its headers."""

# They start anywhere, so as not to meet the sequences of the server's own clients.
_sequence_ids = itertools.count(2**30 + secrets.randbelow(2**29))


class Bodies:
    """A builder of a model's requests: from the `entries` of `--input-data` that fit it, or else of zeros.

    `steps` are the models that its requests reach. If any keeps state, each request is a whole sequence.
    """

    def __init__(
        self,
        server: Server,
        model: ServedModel,
        entries: Sequence[dict[str, Any]] = (),
        steps: Sequence[ServedModel] = (),
    ) -> None:
        self._name, self._signature = model.name, model.signature
        self._binary = "binary_tensor_data" in server.extensions
        self._zeros = Payloads({model.name: self._signature}, "binary" if self._binary else "json")
        batchers = [each.config.get("sequence_batching") for each in (model, *steps)]
        self.in_sequences = any(each is not None for each in batchers)
        self._ids_are_text = any(
            control.get("kind") == "CONTROL_SEQUENCE_CORRID" and control.get("data_type") == "TYPE_STRING"
            for batcher in batchers
            for tensor in (batcher or {}).get("control_input", ())
            for control in tensor.get("control", ())
        )
        self._examples: dict[int, list[Example]] = {}
        for example in examples_for(model, list(entries)):
            self._examples.setdefault(self._length_of(example), []).append(example)
        self._turns = {length: itertools.cycle(each) for length, each in self._examples.items()}

    @property
    def real_lengths(self) -> list[int]:
        """The lengths of its real inputs, where 0 is a length that does not vary; none if they are made up."""
        return sorted(self._examples)

    def build(self, batch: int, length: int, parameters: dict[str, Any] | None = None) -> Body:
        """One request. Real inputs of the nearest length take turns, each repeated to fill the batch."""
        parameters = dict(parameters or {})
        if self.in_sequences and "sequence_id" not in parameters:
            number = next(_sequence_ids)
            parameters["sequence_id"] = str(number) if self._ids_are_text else number
            parameters["sequence_start"] = parameters["sequence_end"] = True
        if not self._examples:
            return self._zeros.request(Shape(self._name, batch, length, 0), "calibrate", parameters)
        example = next(self._turns[min(self._examples, key=lambda own: abs(own - length))])
        inputs, chunks = [], []
        for name, (datatype, values) in example.items():
            tensor = Tensor(datatype, np.stack([values] * batch) if self._signature.batches else values)
            described = {"name": name, "datatype": datatype, "shape": tensor.values.shape}
            if self._binary:
                chunks.append(to_binary(tensor))
                inputs.append(described | {"parameters": {"binary_data_size": len(chunks[-1])}})
                continue
            try:
                inputs.append(described | {"data": to_json(tensor)})
            except UnicodeDecodeError:
                raise UnmeasurableError(
                    f"the server takes only JSON, so give '{name}' text in --input-data."
                ) from None
        if self._binary:
            parameters["binary_data_output"] = True
        header = orjson.dumps({"id": "calibrate", "parameters": parameters, "inputs": inputs})
        if not self._binary:
            return header, {"Content-Type": "application/json"}
        return b"".join([header, *chunks]), {"Inference-Header-Content-Length": str(len(header))}

    def _length_of(self, example: Example) -> int:
        axes = self._signature.sequence_axes.items()
        return next(
            (
                int(example[name].values.shape[axis])
                for name, axis in axes
                if example[name].values.ndim > axis
            ),
            0,
        )
