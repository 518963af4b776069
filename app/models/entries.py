"""What the server knows of each model that it has been asked to load."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple, Self

from npu_sim.parts import Model

UNLOADED = "unloaded"


class Stage(Enum):
    """How far a load had come when it failed. As in Triton, only the last bears on readiness."""

    CONFIGURATION = auto()  # refused as it was read, before any step was loaded
    STEPS = auto()  # an ensemble does not fit its steps, or one of them is not served
    VERSION = auto()


class Failure(NamedTuple):
    """Why a model did not load."""

    stage: Stage
    reason: str
    version: int = 1  # the one that failed, at Stage.VERSION
    is_tritons: bool = False  # only the policy `triton` stood in the way

    def message(self, name: str) -> str:
        """The reply to a load request. It opens as Triton's does."""
        if self.stage is Stage.CONFIGURATION:
            return f"failed to load '{name[:200]}', failed to poll from model repository: {self.reason}"
        state = f"version {self.version} is at UNAVAILABLE state: " if self.stage is Stage.VERSION else ""
        return f"load failed for model '{name}': {state}{self.reason}"


@dataclass(frozen=True)
class Entry:
    """One model. It is served if it has `versions`, which are as its files give them, lowest first."""

    versions: tuple[Model, ...] = ()
    retired: frozenset[int] = frozenset()  # versions that were served once, or that failed to load
    steps: tuple[str, ...] = ()  # an ensemble's. It keeps them while it waits for one to be loaded
    config_json: str | None = None  # what stands in for its config.pbtxt
    fingerprint: Hashable = None  # of its files, when they were read
    by_name: bool = False  # it was asked for, and not just loaded as a step
    failure: Failure | None = None  # only while it is not served
    spoils_readiness: bool = False  # this outlasts an unload

    @property
    def reason(self) -> str:
        """Why it is not served."""
        return UNLOADED if self.failure is None else self.failure.reason

    def serving(self, versions: tuple[Model, ...]) -> Self:
        """The same, with these versions in place of its own."""
        earlier = self.retired | {model.version for model in self.versions}
        return replace(
            self,
            versions=versions,
            retired=earlier - {model.version for model in versions},
            failure=None,
            spoils_readiness=self.spoils_readiness and not versions,
        )

    def failed(self, failure: Failure) -> Self:
        """The same, not served."""
        entry = replace(self.serving(()), failure=failure)
        if failure.stage is not Stage.VERSION:
            return entry
        return replace(entry, retired=entry.retired | {failure.version}, spoils_readiness=True)

    def unloaded(self) -> Self:
        """The same, not served and no longer wanted."""
        return replace(self.serving(()), steps=(), config_json=None, by_name=False)
