"""The models being served, and Triton's three ways of changing them: none, explicit and poll."""

import asyncio
import logging
from collections.abc import Callable, Hashable, Iterator, Mapping
from pathlib import Path
from typing import Self

from npu_sim import SimConfig
from npu_sim.errors import InputError, suggest
from npu_sim.parts import Model

from ..errors import BadRequestError, NotFoundError, UnavailableError
from ..settings import ServerSettings
from .sources import ModelSources, fingerprint

logger = logging.getLogger(__name__)

_UNLOADED = "unloaded"


class Registry:
    """The models being served, by name and version.

    Files are read in a thread, but the tables change only on the event loop. Versions are text, ascending.
    """

    def __init__(self, models: Mapping[str, Model], settings: ServerSettings | None = None) -> None:
        self._settings = settings or ServerSettings(SimConfig())
        self._sources = ModelSources(self._settings)
        self._served = {name: {str(model.version): model} for name, model in models.items()}
        self._retired: dict[str, set[str]] = {}
        self._reasons: dict[str, str] = {}  # why a model with no served version failed to load
        self._fingerprints: dict[str, Hashable] = {}
        self._loading: str | None = None
        self._lock = asyncio.Lock()
        self.missing: set[str] = set()  # models that the server meant to load by itself, and could not
        self.on_change: Callable[[], None] = lambda: None

    @classmethod
    def open(cls, settings: ServerSettings) -> Self:
        """A registry with the models that are served from the start."""
        registry, mode = cls({}, settings), settings.model_control_mode
        if settings.startup_models and mode != "explicit":
            raise InputError("--load-model needs --model-control-mode=explicit.")
        found = registry._sources.scan()
        everything = mode != "explicit" or "*" in settings.startup_models
        named = [name for name in settings.startup_models if name != "*"]
        for name in dict.fromkeys([*found, *named] if everything else named):
            if mode == "poll":
                registry._fingerprints[name] = fingerprint(found[name])
            try:
                registry._install(name, registry._sources.read(name, found.get(name)))
            except InputError as error:
                if settings.exit_on_error:
                    raise
                registry._note_missing(name, error)
        if mode == "none" and not registry._served and (settings.exit_on_error or not found):
            raise InputError(
                f"No model to serve in {', '.join(map(str, settings.repositories))}. Give the folder that "
                "holds one folder for each model, or add --builtin-models."
            )
        return registry

    def names(self) -> list[str]:
        """The names of the models being served."""
        return list(self._served)

    def versions(self, name: str) -> list[str]:
        """A model's served versions, lowest first."""
        return list(self._served.get(name, ()))

    def models(self) -> Iterator[Model]:
        """Every served version of every model."""
        return (model for versions in self._served.values() for model in versions.values())

    def find(self, name: str, version: str | None = None) -> Model:
        """A served model, at its highest version unless one is named. Raises if there is none."""
        versions = self._served.get(name)
        if versions:
            if not version:
                return next(reversed(versions.values()))
            if _plain(version) in versions:
                return versions[_plain(version)]
        raise self._absence(name, version)

    def is_ready(self, name: str, version: str | None = None) -> bool:
        """Whether a model is served, at `version` if one is named."""
        return name in self._served and (not version or _plain(version) in self._served[name])

    def index(self, ready_only: bool = False) -> list[dict[str, str]]:
        """Triton's repository index: each model and version, with its state.

        As in Triton, a model that nobody has tried to load has only a name.
        """
        try:
            found = [] if ready_only else list(self._sources.scan())
        except InputError as error:
            raise BadRequestError(str(error)) from None
        names = sorted({*found, *self._served, *self._retired, *self._reasons})
        rows = [{"name": name, **row} for name in names for row in self._states(name)]
        return [row for row in rows if not ready_only or row.get("state") == "READY"]

    async def load(self, name: str, config_json: str | None = None) -> None:
        """Load or reload a model. If that fails, what was served stays served."""
        self._require_explicit()
        async with self._lock:
            source = None
            try:
                source = (await asyncio.to_thread(self._sources.scan)).get(name)
                await self._read_and_install(name, source, config_json)
            except InputError as error:
                if source is not None and name not in self._served:
                    self._reasons[name] = str(error)
                raise BadRequestError(f"failed to load '{name[:200]}': {error}") from None

    async def unload(self, name: str) -> None:
        """Stop serving a model. Requests that were accepted still finish: each holds its own model."""
        self._require_explicit()
        async with self._lock:
            self._install(name, [])

    async def poll(self) -> None:
        """Follow the repositories once: load what is new or changed, and unload what has gone."""
        try:
            found = await asyncio.to_thread(self._sources.scan)
        except InputError as error:
            logger.warning("The models are left as they are: %s", error)
            return
        prints = await asyncio.to_thread(lambda: {name: fingerprint(each) for name, each in found.items()})
        before, self._fingerprints = self._fingerprints, prints
        for name in before.keys() - found.keys():
            self._install(name, [])
        for name, source in found.items():
            if prints[name] != before.get(name):
                try:
                    await self._read_and_install(name, source)
                except InputError as error:
                    self._note_missing(name, error)

    async def _read_and_install(
        self, name: str, source: Path | Model | None, config_json: str | None = None
    ) -> None:
        self._loading = name
        try:
            self._install(name, await asyncio.to_thread(self._sources.read, name, source, config_json))
        finally:
            self._loading = None

    def _install(self, name: str, models: list[Model]) -> None:
        versions = {str(model.version): model for model in models}
        earlier = {*self._retired.pop(name, ()), *self._served.get(name, ())}
        retired = earlier - versions.keys()
        if retired:
            self._retired[name] = retired
        if versions:
            self._served[name] = versions
        else:
            self._served.pop(name, None)
        self._reasons.pop(name, None)
        self.missing.discard(name)
        self.on_change()

    def _note_missing(self, name: str, error: InputError) -> None:
        if name in self._served:
            logger.warning("Model '%s' is served as it was before its files changed: %s", name, error)
            return
        logger.warning("Model '%s' is not served: %s", name, error)
        self._reasons[name] = str(error)
        self.missing.add(name)

    def _states(self, name: str) -> list[dict[str, str]]:
        if name == self._loading and name not in self._served:
            return [{"state": "LOADING"}]
        unavailable = {"state": "UNAVAILABLE", "reason": self._reasons.get(name, _UNLOADED)}
        rows = [{"version": version, **unavailable} for version in self._retired.get(name, ())]
        rows += [{"version": version, "state": "READY"} for version in self.versions(name)]
        rows.sort(key=lambda row: int(row["version"]))
        return rows or [unavailable if name in self._reasons else {}]

    def _absence(self, name: str, version: str | None) -> NotFoundError | UnavailableError:
        opening = f"Request for unknown model: '{name[:200]}'"
        if version and _plain(version) in self._retired.get(name, ()):
            return UnavailableError(f"{opening} version {version} is not at ready state")
        if name in self._served:
            served = ", ".join(self._served[name])
            return NotFoundError(f"{opening} version {version} is not found. Its versions are {served}.")
        if name in self._retired or name in self._reasons:
            return NotFoundError(f"{opening} has no available versions: {self._reasons.get(name, _UNLOADED)}")
        # The name is cut short, because a long one is slow to match.
        return NotFoundError(f"{opening} is not found.{suggest(name[:200], self._served)}")

    def _require_explicit(self) -> None:
        if self._settings.model_control_mode != "explicit":
            raise UnavailableError(
                "explicit model load / unload is not allowed in this model control mode. "
                "Start the server with --model-control-mode=explicit"
            )


def _plain(version: str) -> str:
    return version.lstrip("0") or "0"
