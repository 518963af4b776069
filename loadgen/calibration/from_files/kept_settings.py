"""Carries a model's own `npu.toml` into an overlay's, which would otherwise hide all of it."""

import json
import shutil
from pathlib import Path
from typing import Any

from npu_sim.errors import InputError
from npu_sim.files.text import inside, located, read_toml

_KEYS = ("checkpoint_bytes", "device", "responses")
_TABLES = ("inputs", "outputs")


class KeptSettings:
    """All of an `npu.toml` but its timing. `replaced` names the keys that are not kept."""

    def __init__(self, path: Path) -> None:
        values = read_toml(path)
        self.replaced = [key for key in values if key not in (*_KEYS, *_TABLES)]
        self._values = {key: values[key] for key in (*_KEYS, *_TABLES) if key in values}
        self._files: dict[str, Path] = {}
        outputs = values.get("outputs")
        for index, table in enumerate(outputs.values() if isinstance(outputs, dict) else ()):
            if isinstance(table, dict) and isinstance(table.get("file"), str):
                with located(path):
                    source = inside(path.parent, table["file"].strip(), path.parent.parent)
                    if not source.is_file():
                        raise InputError(f"there is no file '{table['file']}'. Add it, or drop that line.")
                table["file"] = f"output-{index}.npy"
                self._files[table["file"]] = source

    def write(self, folder: Path) -> list[str]:
        """Copy the files that it names to a folder, and return its lines."""
        for name, source in self._files.items():
            shutil.copyfile(source, folder / name)
        return [f"{key} = {_inline(value)}" for key, value in self._values.items()]


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_inline(key)} = {_inline(each)}" for key, each in value.items()) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    if isinstance(value, str | bool):
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    return str(value)
