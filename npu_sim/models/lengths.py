"""Observed sequence lengths: the table that predicts an output's length, and draws of true lengths."""

import math
import statistics
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, Self

MAX_LENGTH = 100_000


class LengthProfile:
    """(input, output) length pairs. An output of 0 throughout means that the model has no output length.

    Inputs are grouped `bucket` at a time, for inputs as fine-grained as audio frames.
    """

    def __init__(self, pairs: Iterable[tuple[int, int]], bucket: int = 1) -> None:
        self.pairs = sorted(pairs)
        self.bucket = bucket
        self.has_output = self.pairs[0][1] > 0

    @cached_property
    def _outputs(self) -> dict[int, list[int]]:
        outputs = defaultdict(list)
        for input_length, output_length in self.pairs:
            outputs[input_length // self.bucket].append(output_length)
        return dict(outputs)

    @cached_property
    def _table(self) -> dict[int, float]:
        return {key: statistics.geometric_mean(outputs) for key, outputs in self._outputs.items()}

    @cached_property
    def _ratios(self) -> list[float]:
        return sorted(output_length / input_length for input_length, output_length in self.pairs)

    @cached_property
    def _overall_ratio(self) -> float:
        return statistics.geometric_mean(self._ratios)

    @property
    def median_input(self) -> int:
        """The median of the input lengths seen."""
        return self.draw_input(0.5)

    def predict_output(self, input_length: int) -> int:
        """The geometric mean of the outputs seen for this input length, or else by the overall ratio."""
        if not self.has_output:
            return 0
        return _whole(self._table.get(input_length // self.bucket) or input_length * self._overall_ratio)

    def draw_input(self, uniform: float) -> int:
        """The input length at quantile `uniform`, which is in [0, 1)."""
        return self.pairs[int(uniform * len(self.pairs))][0]

    def draw_output(self, input_length: int, uniform: float) -> int:
        """One of the outputs seen for this input length; for an unseen one, by one of the ratios seen."""
        if not self.has_output:
            return 0
        outputs = self._outputs.get(input_length // self.bucket)
        if outputs:
            return outputs[int(uniform * len(outputs))]
        return _whole(input_length * self._ratios[int(uniform * len(self._ratios))])

    def to_json(self) -> dict[str, Any]:
        """The bucket, and each distinct pair as [input, output, count]."""
        counts = [[*pair, count] for pair, count in Counter(self.pairs).items()]
        return {"bucket": self.bucket, "counts": counts}

    @classmethod
    def from_json(cls, values: Mapping[str, Any]) -> Self:
        """The profile that `to_json` wrote."""
        pairs = ((first, second) for first, second, count in values["counts"] for _ in range(count))
        return cls(pairs, values["bucket"])


def _whole(length: float) -> int:
    return min(max(1, math.floor(length + 0.5)), MAX_LENGTH)
