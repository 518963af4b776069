"""Model repositories: a folder for each model."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from npu_sim.errors import InputError, suggest
from npu_sim.importers.model_folder import LoadOptions, ModelFolder
from npu_sim.importers.npu_toml import read_npu_toml
from npu_sim.importers.onnx import read_onnx
from npu_sim.importers.serving_toml import ServingSettings, read_serving_settings
from npu_sim.importers.topology import read_topology
from npu_sim.models.catalog import builtin_models
from npu_sim.models.model import MAX_ENSEMBLE_DEPTH, Model

if TYPE_CHECKING:
    from npu_sim.importers.triton.hints import TensorHints


def model_folders(repositories: Iterable[Path]) -> dict[str, Path]:
    """Each model's folder, by name."""
    folders: dict[str, Path] = {}
    for repository in repositories:
        try:
            found = sorted(
                path
                for path in repository.iterdir()
                if path.is_dir() and not path.name.startswith((".", "__"))
            )
        except OSError as error:
            raise InputError(
                f"{repository}: not a model repository: {error.strerror}. Check the path."
            ) from None
        if any((repository / name).is_file() for name in ("npu.toml", "config.pbtxt")):
            raise InputError(f"{repository}: this is one model's folder. Give the folder that holds it.")
        for folder in found:
            if folders.setdefault(folder.name, folder) != folder:
                raise InputError(f"{folder}: the name is taken by {folders[folder.name]}. Rename one.")
    return folders


class Repository:
    """Reads the models of some folders. It keeps nothing that is served, so the server makes one for each load."""

    def __init__(self, folders: Mapping[str, Path], options: LoadOptions) -> None:
        self.folders = {name: ModelFolder(path, options) for name, path in folders.items()}

    def outline(self, name: str, config_json: str | None = None) -> tuple[list[str], str]:
        """An ensemble's steps, and why Triton would refuse its configuration before it loaded any, if it would.

        Raises if the configuration, of any kind of model, is at fault by itself.
        """
        folder = self.folders[name]
        if config_json is None and folder.config_path is None:
            return [], ""
        from npu_sim.importers.triton.configured import outline

        return outline(folder, config_json)

    def versions(
        self, name: str, find_versions: Callable[[str], Sequence[Model]], config_json: str | None = None
    ) -> list[Model]:
        """The versions that a model serves, lowest first.

        `find_versions` gives those of an ensemble's step. `config_json` stands in for the model's `config.pbtxt`.
        """
        folder = self.folders[name]
        serving = read_serving_settings(folder.own_file("npu.toml"))
        present = folder.versions()
        version = max(present, default=1)
        is_configured = config_json is not None or folder.config_path or serving.inputs or serving.outputs
        if not is_configured and folder.onnx_path(version) is None:
            if any(map(folder.onnx_path, present)):
                raise InputError(
                    f"{folder.path}: version {version} has no model.onnx. Add it, or remove that folder."
                )
            if self._hints(name) is None:
                return [
                    replace(_unconfigured(folder, serving), version=version, has_version_folder=bool(present))
                ]
        from npu_sim.importers.triton.configured import configured_versions

        return configured_versions(folder, config_json, serving, find_versions, lambda: self._hints(name))

    def _hints(self, name: str) -> "TensorHints | None":
        if not self._configs:
            return None
        from npu_sim.importers.triton.hints import tensor_hints

        return tensor_hints(name, self._configs)

    @cached_property
    def _configs(self) -> dict[str, Any]:
        """Those that can be read. A broken one is reported when its own model is loaded."""
        configs = {}
        for name, folder in self.folders.items():
            if folder.config_path is not None:
                from npu_sim.importers.triton.configured import read_config

                with suppress(InputError):
                    configs[name] = read_config(folder)
        return configs


def _unconfigured(folder: ModelFolder, serving: ServingSettings) -> Model:
    model = folder.timed_model(None, {}, None)
    stand_in = () if serving.path else ("It has no config.pbtxt, so default tensors stand in.",)
    return replace(
        model,
        notes=(*model.notes, *stand_in),
        on_host=serving.on_host,
        decoupled=serving.responses is not None,
        responses=serving.responses,
    )


def check_no_cycle(loading: Sequence[str], name: str) -> None:
    """Refuse to load `name` for the ensembles in `loading`, the outermost first, if it is one of them."""
    if name in loading:
        cycle = " -> ".join([*loading[loading.index(name) :], name])
        raise InputError(f"circular dependency between ensembles: {cycle}. Remove one of those steps.")
    if len(loading) > MAX_ENSEMBLE_DEPTH:
        raise InputError(
            f"ensemble '{loading[0]}' nests more than {MAX_ENSEMBLE_DEPTH} deep. Write the inner ones' steps out."
        )


def missing_step(ensemble: str, step: str, known: Iterable[str]) -> InputError:
    """The error for an ensemble whose step is in no repository."""
    others = [name for name in known if name != ensemble]
    return InputError(
        f"ensemble {ensemble} contains models that are not available or ambiguous: {step[:200]}."
        f"{suggest(step[:200], others)} If only its folder is missing, add an empty one."
    )


def load_versions(
    folder: Path, default_latency_ms: float | None = None, config_json: str | None = None
) -> list[Model]:
    """The versions of one model's folder. An ensemble's steps are looked for beside it."""
    beside = {path.name: path for path in folder.parent.glob("*") if path.is_dir()}
    models = _LazyModels(Repository({**beside, folder.name: folder}, LoadOptions(default_latency_ms)))
    return models.versions(folder.name, config_json=config_json)


def load_model(folder: Path, default_latency_ms: float | None = None) -> Model:
    """The highest version of one model's folder."""
    return load_versions(folder, default_latency_ms)[-1]


def load_model_file(path: Path, default_latency_ms: float | None = None) -> Model:
    """A model's folder, an ONNX file, an `npu.toml` or a SCALE-Sim topology."""
    if path.is_dir() or (path.name == "config.pbtxt" and path.exists()):
        return load_model((path if path.is_dir() else path.parent).resolve(), default_latency_ms)
    if path.suffix.lower() == ".toml":
        return read_npu_toml(path, path.absolute().parent.name if path.stem == "npu" else path.stem)
    return (read_onnx if path.suffix.lower() == ".onnx" else read_topology)(path, path.stem)


class _LazyModels(Mapping[str, Model]):
    """Reads a folder only when its model is wanted, so one that cannot load does not hold up the others."""

    def __init__(self, repository: Repository) -> None:
        self._repository = repository
        self._names = dict.fromkeys([*builtin_models(), *repository.folders])
        self._versions: dict[str, list[Model]] = {}

    def versions(self, name: str, loading: Sequence[str] = (), config_json: str | None = None) -> list[Model]:
        """`loading` are the ensembles that wait for this model."""
        check_no_cycle(loading, name)
        if loading and name not in self._names:
            raise missing_step(loading[-1], name, self._repository.folders)
        if name not in self._repository.folders:
            return [builtin_models()[name]]
        if name not in self._versions:
            find_versions = partial(self.versions, loading=[*loading, name])
            self._versions[name] = self._repository.versions(name, find_versions, config_json)
        return self._versions[name]

    def __getitem__(self, name: str) -> Model:
        return self.versions(name)[-1]

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


def open_repository(repositories: Iterable[Path], options: LoadOptions) -> Repository:
    """The models of some repositories, and any that only an overlay has."""
    folders = model_folders(repositories)
    for overlay in options.overlays:
        folders = folders | {
            name: path for name, path in model_folders([overlay]).items() if name not in folders
        }
    return Repository(folders, options)


def overlay_warnings(repositories: Sequence[Path], overlays: Iterable[Path]) -> Iterator[str]:
    """One for each folder of an overlay that no repository has, since its name may be misspelt."""
    known = model_folders(repositories)
    for overlay in overlays if repositories else ():
        for name, path in model_folders([overlay]).items():
            if name not in known:
                yield f"{path} overlays no model of the repository, so it is a model by itself.{suggest(name, known)}"


def load_models(
    *repositories: Path | str,
    default_latency_ms: float | None = None,
    overlays: Iterable[Path | str] = (),
    config_name: str = "",
) -> Mapping[str, Model]:
    """The built-in models and those in `repositories`, which win where a name is in both.

    An overlay has a repository's layout, and its files win. `config_name` picks a model's `configs/NAME.pbtxt`.
    """
    if isinstance(overlays, str | Path):
        overlays = [overlays]
    options = LoadOptions(default_latency_ms, tuple(map(Path, overlays)), config_name)
    return _LazyModels(open_repository(map(Path, repositories), options))
