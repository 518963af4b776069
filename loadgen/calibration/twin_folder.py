"""The folder of a twin. A hidden file lists the models that calibration wrote, and only those are ever replaced."""

import json
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from loadgen.calibration.measured import Measured
from loadgen.calibration.twin_config import config_text
from loadgen.calibration.twin_outputs import write_outputs
from loadgen.publish import check_writable
from npu_sim.errors import InputError

_MARKER = ".twin.json"
_OUR_FILES = ("config.pbtxt", "npu.toml", "output-*.npy", ".keep")


def check_folder(out: Path, names: Iterable[str] = ()) -> list[str]:
    """Refuse a folder in which writing these models would harm the user's files. Returns the models that are ours."""
    if out.exists() and not out.is_dir():
        raise InputError(f"--out {out} is a file. Name a new folder.")
    check_writable(out)
    try:
        ours = [str(name) for name in json.loads((out / _MARKER).read_bytes())["models"]]
    except (OSError, ValueError, KeyError, TypeError):
        if out.is_dir() and any(out.iterdir()):
            raise InputError(
                f"--out {out} holds files, and is not an earlier twin. Name a new folder."
            ) from None
        return []
    for name in names:
        if name not in ours and os.path.lexists(out / name):
            raise InputError(f"{out / name} was not written by prema calibrate. Move it, or change --out.")
    return ours


def write_model(out: Path, measured: Measured, say: Callable[[str], None]) -> None:
    """Put one model's folder in place, whole."""
    config = config_text(measured)
    with replacing_model(out, measured.model.name) as folder:
        for version in measured.model.versions:
            (folder / str(version)).mkdir(exist_ok=True)
            (folder / str(version) / ".keep").touch()  # Git keeps no empty folder
        (folder / "config.pbtxt").write_text(config, encoding="utf-8")
        lines = [*measured.timing.toml_lines(), *write_outputs(measured, folder, say)]
        (folder / "npu.toml").write_text("\n".join(lines) + "\n", encoding="utf-8")


def _copy_users_files(old: Path, new: Path) -> None:
    """Keep whatever has been added to a model's folder since it was written."""
    for path in old.rglob("*"):
        target = new / path.relative_to(old)
        if not path.is_dir() and not any(map(path.match, _OUR_FILES)) and not os.path.lexists(target):
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(path, target, follow_symlinks=False)


@contextmanager
def replacing_model(out: Path, name: str) -> Iterator[Path]:
    """Gives an empty folder to fill, which then becomes that of the model."""
    ours = check_folder(out, [name])
    out.mkdir(parents=True, exist_ok=True)
    (out / _MARKER).write_text(json.dumps({"models": sorted({*ours, name})}) + "\n")
    with tempfile.TemporaryDirectory(prefix=".unfinished-", dir=out) as staging:
        folder = Path(staging, "new")
        folder.mkdir()
        yield folder
        if os.path.lexists(out / name):
            _copy_users_files(out / name, folder)
            (out / name).rename(Path(staging, "old"))
        folder.rename(out / name)
