"""Where models come from: repositories' folders, and the built-in ones. All of it may block."""

import contextlib
import logging
import os
from collections.abc import Hashable
from pathlib import Path

from npu_sim.errors import InputError, suggest
from npu_sim.parts import Model, builtin_models

from ..settings import ServerSettings

logger = logging.getLogger(__name__)


class ModelSources:
    """Finds and reads the models that the settings make available."""

    def __init__(self, settings: ServerSettings) -> None:
        self._settings = settings
        self._logged: dict[str, set[str]] = {}

    def scan(self) -> dict[str, Path | Model]:
        """What could be loaded now. A repository's model takes the place of a built-in one."""
        repositories = self._settings.repositories
        if not repositories:
            return dict(builtin_models())
        from npu_sim.parts import model_folders

        builtin = builtin_models() if self._settings.builtin_models else {}
        folders = model_folders(repositories)
        # Bytes that are not UTF-8 come back as surrogates, which no reply or label can carry.
        for name in [name for name in folders if name.encode(errors="replace").decode() != name]:
            del folders[name]
            if name not in self._logged:
                logger.warning("The folder %a is passed over, since its name is not UTF-8. Rename it.", name)
                self._logged[name] = set()
        return {**builtin, **folders}

    def read(self, name: str, source: Path | Model | None, config_json: str | None = None) -> list[Model]:
        """A model's versions. `source` comes from `scan`, so a client's text never becomes a path."""
        if source is None:
            hint = suggest(name[:200], self.scan())
            raise InputError(f"no model repository holds '{name[:200]}'.{hint}")
        if isinstance(source, Model):
            if config_json is not None:
                raise InputError(f"'{name}' is built in, and takes no 'config' parameter.")
            return [source]
        from npu_sim.parts import load_versions

        try:
            versions = load_versions(source, self._settings.default_latency_ms, config_json)
        except OSError as error:
            raise InputError(f"{error.filename or source}: {error.strerror}.") from None
        notes = dict.fromkeys(text for model in versions for text in model.notes)
        for text in notes:
            if text not in self._logged.get(name, ()):
                logger.warning("Model '%s': %s", name, text)
        self._logged[name] = set(notes)
        return versions


def fingerprint(source: Path | Model) -> Hashable:
    """A value that changes when anything in a model's folder does."""
    if isinstance(source, Model):
        return source
    entries = set()
    for parent, folders, files in os.walk(source):
        for name in folders + files:
            with contextlib.suppress(OSError):
                status = Path(parent, name).stat()
                entries.add((parent, name, status.st_mtime_ns, status.st_size))
    return frozenset(entries)
