"""The models of any v2 server. It cannot say how long a request takes, so a warm-up measures each shape alone."""

import statistics
import time
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import httpx
import numpy as np

from loadgen.remote.payloads import Payloads, Signature
from loadgen.remote.server import Server, error_text, model_path, on_one_pool, priority_levels
from loadgen.traces.sources import ModelFacts, Shape
from npu_sim.errors import InputError, PremaError
from npu_sim.parts import MAX_LENGTH, NO_VALUE, LengthProfile, Quote

_SAMPLES = 3
_LENGTHS_MEASURED = 5
_WARM_UP_TIMEOUT_S = 300
_UNKNOWN_MAX_BATCH = 2**20
_WARM_UP_SEQUENCE = {"sequence_id": 2**31 - 1, "sequence_start": True, "sequence_end": True}
_LENGTH_ONE_UNLESS_GIVEN = LengthProfile([(1, 0)])


class MeasuredModels:
    """The models of a server that is not ours, timed by sending them requests.

    `wanted` are the names to look for where the server cannot list its models.
    """

    def __init__(self, server: Server, wanted: Sequence[str]) -> None:
        self._server = server
        self._wanted = wanted
        self.signatures: dict[str, Signature] = {}
        self.payloads = Payloads(
            self.signatures, "binary" if "binary_tensor_data" in server.extensions else "json"
        )
        self.warnings: list[str] = []
        self._facts: dict[str, ModelFacts] = {}

    @cached_property
    def names(self) -> list[str]:
        """The server's models that are ready."""
        listed = self._server.call_if_offered("/v2/repository/index", {"ready": True})
        if isinstance(listed, list):
            return list(
                dict.fromkeys(each["name"] for each in listed if isinstance(each, dict) and "name" in each)
            )
        return [name for name in self._wanted if self._server.call_if_offered(model_path(name))]

    def facts(self, name: str) -> ModelFacts:
        """A model's limits, from its metadata and configuration. Its signature is noted too."""
        if name not in self._facts:
            self._facts[name] = self._ask_facts(name)
        return self._facts[name]

    def _ask_facts(self, name: str) -> ModelFacts:
        metadata = self._server.call(model_path(name))
        config = self._server.call_if_offered(f"{model_path(name)}/config")
        try:
            shapes = {
                tensor["name"]: [int(size) for size in tensor["shape"]] for tensor in metadata["inputs"]
            }
            if isinstance(config, dict):
                max_batch = int(config.get("max_batch_size", 0))
                levels = priority_levels(config.get("dynamic_batching") or {})
            else:
                has_batch_axis = all(shape[:1] == [-1] for shape in shapes.values())
                max_batch = _UNKNOWN_MAX_BATCH if has_batch_axis else 0
                levels = priority_levels({})
        except (KeyError, TypeError, ValueError):
            raise InputError(
                f"Model '{name}' has no inputs in its metadata, so no request can be built."
            ) from None
        batches = max_batch > 0
        first_axis = 1 if batches else 0
        axes = {
            tensor: shape[first_axis:].index(-1)
            for tensor, shape in shapes.items()
            if -1 in shape[first_axis:]
        }
        self.signatures[name] = Signature(metadata["inputs"], batches, axes, *levels)
        config = config if isinstance(config, dict) else {}
        if (config.get("model_transaction_policy") or {}).get("decoupled"):
            raise InputError(
                f"Model '{name}' is decoupled. Replay sends over HTTP, where Triton does not serve such a model: "
                "leave its rows out, or replay against `prema serve`."
            )
        batchers = self._sequence_batchers(config, {name})
        return ModelFacts(
            1 if batchers else max(max_batch, 1),
            _LENGTH_ONE_UNLESS_GIVEN if axes else None,
            MAX_LENGTH,
            *levels,
            needs_sequence=any(not each.get("iterative_sequence") for each in batchers),
            stateful=bool(batchers),
        )

    def _sequence_batchers(self, config: dict[str, Any], seen: set[str]) -> list[dict[str, Any]]:
        """The `sequence_batching` of a model, and of any step of it."""
        batchers = [config["sequence_batching"]] if isinstance(config.get("sequence_batching"), dict) else []
        for step in (config.get("ensemble_scheduling") or {}).get("step", ()):
            if step["model_name"] not in seen:
                seen.add(step["model_name"])
                own = self._server.call_if_offered(f"{model_path(step['model_name'])}/config")
                batchers += self._sequence_batchers(own, seen) if isinstance(own, dict) else []
        return batchers

    def quote(self, shapes: Sequence[Shape]) -> Quote:
        """The isolated time of each shape, with -1 for its predicted time.

        A few lengths of each model and batch are measured, and those between are interpolated.
        """
        lengths: dict[tuple[str, int], set[int]] = {}
        for shape in shapes:
            self.payloads.check(shape)
            lengths.setdefault((shape.model, shape.batch), set()).add(shape.input_length)
        curves = {}
        for (model, batch), seen in lengths.items():
            chosen = np.unique(
                np.quantile(sorted(seen), np.linspace(0, 1, _LENGTHS_MEASURED), method="nearest")
            )
            curves[model, batch] = (
                chosen,
                [self._measure(Shape(model, batch, int(each), 0)) for each in chosen],
            )
        times_ns = [round(float(np.interp(s.input_length, *curves[s.model, s.batch]))) for s in shapes]
        return on_one_pool(times_ns, [NO_VALUE] * len(shapes))

    def _measure(self, shape: Shape) -> int:
        """The median of a few round trips, after one that pays for anything done lazily."""
        parameters = dict(_WARM_UP_SEQUENCE) if self.facts(shape.model).needs_sequence else {}
        body, headers = self.payloads.request(shape, "warm-up", parameters)
        url, times_ns, failures_ns = f"{model_path(shape.model)}/infer", list[int](), list[int]()
        for _ in range(1 + _SAMPLES):
            start_ns = time.perf_counter_ns()
            try:
                response = self._server.client.post(
                    url, content=body, headers=headers, timeout=_WARM_UP_TIMEOUT_S
                )
            except httpx.HTTPError as error:
                raise PremaError(
                    f"The warm-up of '{shape.model}' failed: {error}. Check the server."
                ) from None
            (times_ns if response.status_code == 200 else failures_ns).append(
                time.perf_counter_ns() - start_ns
            )
            if response.status_code == 400:
                raise InputError(
                    f"Model '{shape.model}' refuses a request of zeros with batch {shape.batch} and input_length "
                    f"{shape.input_length or 'none'}: {error_text(response)}"
                )
        if not times_ns:
            warning = f"The warm-up of '{shape.model}' got {response.status_code}, so its isolated time is not real."
            if warning not in self.warnings:
                self.warnings.append(warning)
        return int(statistics.median(times_ns[1:] or times_ns or failures_ns))
