"""Where models come from: repositories' folders, overlays, and the built-in ones. All of it may block."""

from __future__ import annotations

import contextlib
import logging
import os
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from pathlib import Path

from npu_sim.errors import InputError, suggest
from npu_sim.parts import Model, Repository, builtin_models, open_repository

from ..settings import ServerSettings
from .entries import Entry, Failure, Stage

logger = logging.getLogger(__name__)


class ModelSources:
    """Finds the models that the settings make available."""

    def __init__(self, settings: ServerSettings) -> None:
        self._settings = settings
        self._passed_over: set[str] = set()

    def scan(self) -> Listing:
        """What could be loaded now."""
        settings = self._settings
        repository = open_repository(settings.repositories, settings.load_options)
        # Bytes that are not UTF-8 come back as surrogates, which no reply or label can carry.
        for name in [name for name in repository.folders if name.encode(errors="replace").decode() != name]:
            del repository.folders[name]
            if name not in self._passed_over:
                logger.warning("The folder %a is passed over, since its name is not UTF-8. Rename it.", name)
                self._passed_over.add(name)
        builtin = builtin_models() if settings.builtin_models or not settings.repositories else {}
        return Listing(repository, builtin, files_matter=settings.model_control_mode != "none")


class Listing:
    """The models that one scan found. A repository's model takes the place of a built-in one.

    A name is only ever looked up here, so a client's text never becomes a path.
    """

    def __init__(self, repository: Repository, builtin: Mapping[str, Model], *, files_matter: bool) -> None:
        self._repository = repository
        self._builtin = builtin
        self._names = dict.fromkeys([*builtin, *repository.folders])
        self._files_matter = files_matter

    def __contains__(self, name: str) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def fingerprint(self, name: str) -> Hashable:
        """A value that changes when anything in a model's folder or its overlays does."""
        folder = self._repository.folders.get(name)
        if folder is None or not self._files_matter:
            return None
        entries = set()
        for layer in folder.layers:
            for parent, folders, files in os.walk(layer):
                for each in folders + files:
                    with contextlib.suppress(OSError):
                        status = Path(parent, each).stat()
                        entries.add((parent, each, status.st_mtime_ns, status.st_size))
        return frozenset(entries)

    def steps(self, name: str, config_json: str | None, *, as_triton: bool) -> tuple[str, ...] | Failure:
        """The models to load before this one, unless its configuration is refused by itself."""
        if name not in self._names:
            hint = suggest(name[:200], self._names)
            return Failure(Stage.CONFIGURATION, f"no model repository holds '{name[:200]}'.{hint}")
        if name not in self._repository.folders:
            if config_json is not None:
                return Failure(Stage.CONFIGURATION, f"'{name}' is built in, and takes no 'config' parameter.")
            return ()
        try:
            steps, refusal = self._repository.outline(name, config_json)
        except (InputError, OSError) as error:
            return Failure(Stage.CONFIGURATION, self._reason(name, error))
        if refusal and as_triton:
            return Failure(Stage.CONFIGURATION, _refused(name, refusal), is_tritons=True)
        return tuple(steps)

    def read(
        self, name: str, find_versions: Callable[[str], Sequence[Model]], wanted: Entry, *, as_triton: bool
    ) -> tuple[Model, ...] | Failure:
        """A model's versions, lowest first. `find_versions` gives those of each of `wanted.steps`."""
        if name not in self._repository.folders:
            if name in self._builtin:
                return (self._builtin[name],)
            return Failure(Stage.CONFIGURATION, f"no model repository holds '{name}' any more.")

        def step_versions(step: str) -> Sequence[Model]:
            if step not in wanted.steps:
                raise InputError(f"the steps of ensemble '{name}' have changed in its files. Load it again.")
            return find_versions(step)

        try:
            versions = self._repository.versions(name, step_versions, wanted.config_json)
        except (InputError, OSError) as error:
            latest = max(self._repository.folders[name].versions(), default=1)
            return Failure(Stage.STEPS if wanted.steps else Stage.VERSION, self._reason(name, error), latest)
        for model in versions:
            if as_triton and model.triton_refusal:
                stage = Stage.VERSION if model.refusal_affects_readiness else Stage.CONFIGURATION
                reason = _refused(name, model.triton_refusal)
                return Failure(Stage.STEPS if wanted.steps else stage, reason, model.version, is_tritons=True)
        return tuple(versions)

    def _reason(self, name: str, error: InputError | OSError) -> str:
        if isinstance(error, OSError):
            return f"{error.filename or self._repository.folders[name].path}: {error.strerror}."
        return str(error)


def _refused(name: str, refusal: str) -> str:
    return f"{refusal} Triton would not load '{name}', so --policy triton does not; any other policy does."
