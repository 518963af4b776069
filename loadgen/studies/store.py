"""The folder in which a sweep keeps its finished runs, so that it can resume."""

import hashlib
import itertools
import os
import re
import shutil
import site
import sys
import sysconfig
import zlib
from contextlib import suppress
from pathlib import Path

import npu_sim
from loadgen.publish import UNFINISHED_PREFIX, WriteError, replacing

_MARKER = ".made-by-prema"
_RESULT_NAME = re.compile(r"[0-9a-f]{64}")
_NOT_THE_USERS = {"__main__", "__mp_main__", "loadgen", "npu_sim", "prema", "prema_server"}


class ResultStore:
    """Results on disk, each named by its task and by the code that ran it.

    They go in `.resume` inside `out`; or in `.resume-2` and so on, where that name is the user's.
    """

    def __init__(self, out: Path) -> None:
        names = itertools.chain([".resume"], (f".resume-{number}" for number in itertools.count(2)))
        self._folder = next(
            out / name
            for name in names
            if not os.path.lexists(out / name) or os.path.exists(out / name / _MARKER)
        )
        self._code = _code_digest()

    def key(self, packed_task: bytes) -> str:
        """The name of the result of a packed task."""
        return hashlib.sha256(self._code + packed_task).hexdigest()

    def get(self, key: str) -> bytes | None:
        """A kept result, or None. Its checksum shows a damaged file, which counts as missing."""
        try:
            return zlib.decompress((self._folder / key).read_bytes())
        except (OSError, zlib.error):
            return None

    def put(self, key: str, result: bytes) -> None:
        """Keep a result if there is room. On a full disk the sweep goes on, so that its figures can be shown."""
        with suppress(OSError, WriteError):
            self._folder.mkdir(parents=True, exist_ok=True)
            (self._folder / _MARKER).touch()
            with replacing(self._folder / key) as unfinished:
                unfinished.write_bytes(zlib.compress(result, 1))

    def clear(self) -> None:
        """Remove our own files, and the folder if nothing else is in it."""
        if not os.path.exists(self._folder / _MARKER):
            return
        with suppress(OSError):
            for path in list(self._folder.iterdir()):
                if _RESULT_NAME.fullmatch(path.name):
                    path.unlink()
                elif path.name.startswith(UNFINISHED_PREFIX):
                    shutil.rmtree(path)
            (self._folder / _MARKER).unlink()
            self._folder.rmdir()


def _code_digest() -> bytes:
    """Changes with our source and data, with the user's own modules, and with any installed package's version."""
    libraries = [Path(each).resolve() for each in (*site.getsitepackages(), site.getusersitepackages())]
    installed = sorted(path.name for folder in libraries for path in folder.glob("*.dist-info"))
    files: list[Path] = []
    for package in (Path(__file__).parents[1], Path(npu_sim.__path__[0])):
        for pattern in ("*.py", "*.csv"):
            files += sorted(package.rglob(pattern))
    # Whole folders, because a policy may import its neighbour only once it runs.
    for folder in _user_folders([*libraries, Path(sysconfig.get_path("stdlib")).resolve()]):
        files += sorted(folder.glob("*.py"))
    digest = hashlib.sha256(repr((sys.version, installed)).encode())
    for path in files:
        with suppress(OSError):
            digest.update(hashlib.sha256(path.read_bytes()).digest())
    return digest.digest()


def _user_folders(libraries: list[Path]) -> list[Path]:
    """Where the imported modules lie that are neither ours nor installed: a policy, and what it imports."""
    folders = set()
    for name, module in list(sys.modules.items()):
        file = getattr(module, "__dict__", {}).get("__file__")
        if isinstance(file, str) and name.partition(".")[0] not in _NOT_THE_USERS:
            folders.add(os.path.dirname(file))
    resolved = {Path(folder).resolve() for folder in folders}
    return sorted(folder for folder in resolved if not any(map(folder.is_relative_to, libraries)))
