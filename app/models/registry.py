"""The models being served, and Triton's three ways of changing them: none, explicit and poll."""

import asyncio
import logging
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import AbstractAsyncContextManager
from typing import Self

from npu_sim import SimConfig
from npu_sim.errors import InputError, suggest
from npu_sim.parts import Model, overlay_warnings

from ..errors import BadRequestError, ConflictError, NotFoundError, UnavailableError
from ..settings import ServerSettings
from .change import Change, without
from .entries import Entry, Failure
from .sources import ModelSources

logger = logging.getLogger(__name__)


class Registry:
    """The models being served, by name and version. Under the policy `triton` they are as Triton completes them.

    Files are read in a thread, but the tables change only on the event loop, all at once. Versions are text, ascending.
    """

    def __init__(self, models: Mapping[str, Model], settings: ServerSettings | None = None) -> None:
        self._settings = settings or ServerSettings(SimConfig())
        self._sources = ModelSources(self._settings)
        self._as_triton = self._settings.config.as_triton
        self._entries: dict[str, Entry] = {}
        self._served: dict[str, dict[str, Model]] = {}
        self._polled: dict[str, Hashable] = {}  # each model's fingerprint at the last poll
        self._logged_notes: dict[str, set[str]] = {}
        self._loading: str | None = None
        self._lock = asyncio.Lock()
        self.missing: set[str] = set()  # models for lack of which the server is not ready
        self.on_change: Callable[[], None] = lambda: None
        self._install({name: Entry((model,), by_name=True) for name, model in models.items()})

    @classmethod
    def open(cls, settings: ServerSettings) -> Self:
        """A registry with the models that are served from the start."""
        registry, mode = cls({}, settings), settings.model_control_mode
        if settings.startup_models and mode != "explicit":
            raise InputError("--load-model needs --model-control-mode=explicit.")
        listing = registry._sources.scan()
        found = list(listing)
        for text in overlay_warnings(settings.repositories, settings.overlays):
            logger.warning("%s", text)
        everything = mode != "explicit" or "*" in settings.startup_models
        named = [name for name in settings.startup_models if name != "*"]
        if mode == "poll":
            registry._polled = {name: listing.fingerprint(name) for name in found}
        change = Change({}, listing, as_triton=registry._as_triton)
        change.load(dict.fromkeys([*found, *named] if everything else named))
        if change.failures and settings.exit_on_error:
            raise InputError(_all_failures(change.failures))
        registry._apply(change)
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

    def for_any_policy(self, name: str) -> Model:
        """A served model's highest version as its files give it, for a run that has a policy of its own."""
        self.find(name)
        return self._entries[name].versions[-1]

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
        known = [name for name, entry in self._entries.items() if entry.versions or entry.retired]
        rows = [{"name": name, **row} for name in sorted({*found, *known}) for row in self._states(name)]
        return [row for row in rows if not ready_only or row.get("state") == "READY"]

    async def load(self, name: str, config_json: str | None = None) -> None:
        """Load or reload a model, and an ensemble's steps. If that fails, what was served stays served."""
        self._require_explicit()
        async with self._lock:
            self._loading = name
            try:
                change = await asyncio.to_thread(self._loaded, {name: config_json})
            except InputError as error:
                raise BadRequestError(f"failed to load '{name[:200]}': {error}") from None
            finally:
                self._loading = None
            failure = change.failures.pop(name, None)
            self._apply(change)
        if failure is not None:
            raise BadRequestError(failure.message(name))

    async def unload(self, name: str, *, unload_dependents: bool = False) -> None:
        """Stop serving a model and its ensembles. Requests that were accepted still finish: each holds its model.

        Triton's "dependents" are an ensemble's steps: those go too that nothing else wants.
        """
        self._require_explicit()
        async with self._lock:
            self._install(without(self._entries, name, and_steps=unload_dependents))

    async def poll(self) -> None:
        """Follow the repositories once: load what is new or changed, and unload what has gone."""
        async with self._lock:
            try:
                change = await asyncio.to_thread(self._followed)
            except InputError as error:
                logger.warning("The models are left as they are: %s", error)
                return
            self._apply(change)

    def between_changes(self) -> AbstractAsyncContextManager[None]:
        """A stretch in which no load or poll is under way, as a switch of scheduler needs."""
        return self._lock

    def check_switch(self, config: SimConfig) -> None:
        """Refuse a scheduler that would not have loaded a model which is being served."""
        if config.as_triton == self._as_triton:
            return
        refused = [
            f"'{name}': {entry.versions[-1].triton_refusal}"
            for name, entry in self._entries.items()
            if any(model.triton_refusal for model in entry.versions)
        ]
        if refused:
            raise ConflictError(
                "The scheduler was not switched: Triton would not load these models, so correct or unload them. "
                + " ".join(refused)
            )

    def switch(self, config: SimConfig) -> None:
        """Serve the models in the form that this scheduler runs, once `check_switch` has passed."""
        if config.as_triton != self._as_triton:
            self._as_triton = config.as_triton
            self._install(self._entries)

    async def load_refused(self) -> None:
        """Load the models that only the policy `triton` kept out, if it is no longer in force."""
        async with self._lock:
            configs = {
                name: entry.config_json
                for name, entry in self._entries.items()
                if entry.by_name and entry.failure is not None and entry.failure.is_tritons
            }
            if configs and not self._as_triton:
                try:
                    self._apply(await asyncio.to_thread(self._loaded, configs))
                except InputError as error:
                    logger.warning("The models are left as they are: %s", error)

    def _loaded(self, configs: Mapping[str, str | None]) -> Change:
        change = Change(self._entries, self._sources.scan(), as_triton=self._as_triton)
        change.load(configs)
        return change

    def _followed(self) -> Change:
        listing = self._sources.scan()
        before, self._polled = self._polled, {name: listing.fingerprint(name) for name in listing}
        change = Change(self._entries, listing, as_triton=self._as_triton)
        change.forget(before.keys() - self._polled.keys())
        change.load({name: None for name, now in self._polled.items() if (name, now) not in before.items()})
        return change

    def _apply(self, change: Change) -> None:
        if change.entries != self._entries:
            self._install(change.entries)
        for name, failure in change.failures.items():
            state = "served as it was before its files changed" if name in self._served else "not served"
            logger.warning("Model '%s' is %s: %s", name, state, failure.reason)

    def _install(self, entries: dict[str, Entry]) -> None:
        self._entries = entries
        self._served = {
            name: {
                str(model.version): model.under_triton() if self._as_triton else model
                for model in entry.versions
            }
            for name, entry in entries.items()
            if entry.versions
        }
        self.missing = {name for name, entry in entries.items() if entry.spoils_readiness}
        for name, versions in self._served.items():
            notes = dict.fromkeys(text for model in versions.values() for text in model.notes)
            for text in notes:
                if text not in self._logged_notes.get(name, ()):
                    logger.warning("Model '%s': %s", name, text)
            self._logged_notes[name] = set(notes)
        self.on_change()

    def _states(self, name: str) -> list[dict[str, str]]:
        if name == self._loading and name not in self._served:
            return [{"state": "LOADING"}]
        entry = self._entries.get(name, Entry())
        unavailable = {"state": "UNAVAILABLE", "reason": entry.reason}
        rows = [{"version": str(version), **unavailable} for version in entry.retired]
        rows += [{"version": version, "state": "READY"} for version in self.versions(name)]
        rows.sort(key=lambda row: int(row["version"]))
        return rows or [{} if entry.failure is None else unavailable]

    def _absence(self, name: str, version: str | None) -> NotFoundError | UnavailableError:
        opening, entry = f"Request for unknown model: '{name[:200]}'", self._entries.get(name, Entry())
        if version and _plain(version) in map(str, entry.retired):
            return UnavailableError(f"{opening} version {version} is not at ready state")
        if name in self._served:
            served = ", ".join(self._served[name])
            return NotFoundError(f"{opening} version {version} is not found. Its versions are {served}.")
        if entry.retired or entry.failure is not None:
            return NotFoundError(f"{opening} has no available versions: {entry.reason}")
        # The name is cut short, because a long one is slow to match.
        return NotFoundError(f"{opening} is not found.{suggest(name[:200], self._served)}")

    def _require_explicit(self) -> None:
        if self._settings.model_control_mode != "explicit":
            raise UnavailableError(
                "explicit model load / unload is not allowed in this model control mode. "
                "Start the server with --model-control-mode=explicit"
            )


def _all_failures(failures: Mapping[str, Failure]) -> str:
    if len(failures) == 1:
        return next(iter(failures.values())).reason
    lines = [f" '{name}': {failure.reason}" for name, failure in sorted(failures.items())]
    return (
        f"{len(failures)} models cannot be loaded. Correct them, or serve the others with --exit-on-error=false."
        + "".join(lines)
    )


def _plain(version: str) -> str:
    return version.lstrip("0") or "0"
