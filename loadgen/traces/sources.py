"""Where a trace's models are known from: this process, or a server."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

from npu_sim import SimConfig, Work
from npu_sim.parts import LengthProfile, Model, shared_costs


class Shape(NamedTuple):
    """All that a request's time depends on."""

    model: str
    batch: int
    input_length: int
    output_length: int


class ModelFacts(NamedTuple):
    """What must be known of a model to check and complete its requests."""

    max_batch: int
    lengths: LengthProfile | None
    max_input_length: int
    priority_levels: int
    default_priority_level: int


class ModelSource(Protocol):
    """Some models that a trace can be made ready for."""

    @property
    def names(self) -> Sequence[str]:
        """The models' names."""

    def facts(self, name: str) -> ModelFacts:
        """One model's limits, lengths and priority levels."""

    def times_ns(self, shapes: Sequence[Shape]) -> list[tuple[int, int]]:
        """The isolated and the predicted time of each, in nanoseconds."""


class LocalModels:
    """Models in this process, timed on the hardware of a configuration."""

    def __init__(self, models: Mapping[str, Model], config: SimConfig) -> None:
        self.names = list(models)
        self._models = models
        self._costs = shared_costs(config.hardware, config.predictor)

    def facts(self, name: str) -> ModelFacts:
        """One model's limits, lengths and priority levels."""
        model = self._models[name]
        return ModelFacts(
            max(model.max_batch_size, 1),
            model.lengths,
            model.max_input_length,
            model.queue.priority_levels,
            model.queue.default_priority_level,
        )

    def works(self, shapes: Sequence[Shape]) -> list[Work]:
        """The engine's work for each shape."""
        return [self._costs.work(self._models[name], *sizes) for name, *sizes in shapes]

    def times_ns(self, shapes: Sequence[Shape]) -> list[tuple[int, int]]:
        """The isolated and the predicted time of each shape."""
        to_ns = self._costs.hardware.cycles_to_ns
        return [(to_ns(work.isolated_cycles), to_ns(work.predicted_cycles)) for work in self.works(shapes)]
