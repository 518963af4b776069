"""Where a trace's models are known from: this process, or a server."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

from npu_sim import Engine, SimConfig, Work
from npu_sim.parts import LengthProfile, Model, Quote, quote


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
    needs_sequence: bool = False
    stateful: bool = False  # it keeps sequences, though it may take a request that has none
    decoupled: bool = False
    has_spread: bool = False


class ModelSource(Protocol):
    """Some models that a trace can be made ready for."""

    @property
    def names(self) -> Sequence[str]:
        """The models' names."""

    def facts(self, name: str) -> ModelFacts:
        """One model's limits, lengths and priority levels."""

    def quote(self, shapes: Sequence[Shape]) -> Quote:
        """The isolated and the predicted time of each, and its work in each pool."""


class LocalModels:
    """Models in this process, timed under a configuration. Their limits also suit those that it is `compared` with."""

    def __init__(
        self, models: Mapping[str, Model], config: SimConfig, compared: Sequence[SimConfig] = ()
    ) -> None:
        self.names = list(models)
        self._models = models
        self._engine = Engine(config)
        self._configs = (config, *compared)

    def facts(self, name: str) -> ModelFacts:
        """One model's limits, lengths and priority levels."""
        given = self._models[name]
        forms = [given.under_triton() if config.as_triton else given for config in self._configs]
        model = forms[0]
        stateful = model.needs_sequence or model.sequences is not None
        return ModelFacts(
            1 if stateful else max(min(form.max_batch_size for form in forms), 1),
            model.lengths,
            model.max_input_length,
            model.queue.priority_levels,
            model.queue.default_priority_level,
            model.needs_sequence,
            stateful,
            model.decoupled,
            model.has_spread,
        )

    def works(self, shapes: Sequence[Shape]) -> list[Work]:
        """The engine's work for each shape."""
        return [self._engine.typical_work(self._models[name], *sizes) for name, *sizes in shapes]

    def quote(self, shapes: Sequence[Shape]) -> Quote:
        """The isolated and the predicted time of each shape, and its work in each pool."""
        return quote(self.works(shapes), self._engine.config)
