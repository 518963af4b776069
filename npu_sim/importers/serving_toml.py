"""Reads the part of `npu.toml` that says how a model is served: its device, responses, tensors and outputs."""

import math
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from npu_sim.errors import InputError, require_known, require_number
from npu_sim.files.text import inside, located, read_toml
from npu_sim.importers.measured_toml import read_overhead_ms
from npu_sim.importers.npu_toml import KEYS, TIMING_KEYS
from npu_sim.models.lengths import MAX_LENGTH
from npu_sim.models.model import DATATYPE_NAMES
from npu_sim.models.serving import OutputValues

MAX_FILE_BYTES = 256 * 2**20

_VALUE_KEYS = ("value", "range", "file", "echo")
_AXIS = re.compile(r"(.+):([0-9]{1,2})")


class TensorSettings(NamedTuple):
    """What `npu.toml` says of one tensor. Its values are still as they were written."""

    datatype: str = ""
    dims: tuple[int, ...] = ()
    optional: bool = False
    shape_rule: tuple[int | tuple[str, int], ...] | None = None
    values: OutputValues | None = None


@dataclass(frozen=True)
class ServingSettings:
    """The defaults are those of a model with no `npu.toml`."""

    path: Path | None = None
    gives_timing: bool = False
    on_host: bool = False
    responses: int | None = None
    inputs: dict[str, TensorSettings] = field(default_factory=dict)
    outputs: dict[str, TensorSettings] = field(default_factory=dict)
    overhead_ms: float = 0.0


def read_serving_settings(path: Path | None) -> ServingSettings:
    """Files that it names must be inside the repository or overlay that holds it."""
    if path is None:
        return ServingSettings()
    values = read_toml(path)
    with located(path):
        require_known("key", values, KEYS)
        device = str(values.get("device", "npu")).strip().lower()
        if device not in ("npu", "host"):
            raise InputError(f"""device must be "npu" or "host", not {values["device"]!r}.""")
        if "responses" in values:
            require_number("responses", values["responses"], 0, MAX_LENGTH, whole=True)
        return ServingSettings(
            path,
            any(key in values for key in (*TIMING_KEYS, "spread")),
            device == "host",
            values.get("responses"),
            _tensors(values, "inputs", path),
            _tensors(values, "outputs", path),
            read_overhead_ms(values),
        )


def _tensors(values: dict[str, Any], kind: str, path: Path) -> dict[str, TensorSettings]:
    tables = values.get(kind, {})
    if not isinstance(tables, dict) or not all(isinstance(table, dict) for table in tables.values()):
        raise InputError(f"{kind} takes a table for each tensor, under a heading such as [{kind}.NAME].")
    tensors = {}
    for name, table in tables.items():
        with located(f"[{kind}.{name}]"):
            more_keys = ["optional"] if kind == "inputs" else ["shape", *_VALUE_KEYS]
            if any(isinstance(value, dict) for value in table.values()):
                raise InputError(f'write a name with a dot in quotation marks, as in [{kind}."a.b"].')
            require_known("key", table, ["datatype", "dims", *more_keys])
            if not isinstance(table.get("optional", False), bool):
                raise InputError(f"optional must be true or false, not {table['optional']!r}.")
            tensors[name] = TensorSettings(
                _datatype(table["datatype"]) if "datatype" in table else "",
                _dims(table["dims"]) if "dims" in table else (),
                table.get("optional", False),
                _shape_rule(table["shape"]) if "shape" in table else None,
                _values(table, path),
            )
    return tensors


def _datatype(text: object) -> str:
    """As the protocol spells it, or as `config.pbtxt` does."""
    name = str(text).strip().upper().removeprefix("TYPE_").replace("STRING", "BYTES")
    require_known("datatype", [name], DATATYPE_NAMES)
    return name


def _dims(sizes: object) -> tuple[int, ...]:
    if (
        not isinstance(sizes, list)
        or not sizes
        or not all(type(n) is int and (0 < n < 2**32 or n == -1) for n in sizes)
    ):
        raise InputError(
            f"dims must be a list of sizes from 1, or -1 for any, such as [-1, 16], not {sizes!r}."
        )
    return tuple(sizes)


def _shape_rule(sizes: object) -> tuple[int | tuple[str, int], ...]:
    advice = """shape must be a list of sizes, or of an input's name and axis, such as ["IDS:1", 16]"""
    if not isinstance(sizes, list) or not sizes:
        raise InputError(f"{advice}, not {sizes!r}.")
    rule: list[int | tuple[str, int]] = []
    for size in sizes:
        axis = _AXIS.fullmatch(size.strip()) if isinstance(size, str) else None
        if axis:
            rule.append((axis[1], int(axis[2])))
        elif type(size) is int and 0 <= size < 2**32:
            rule.append(size)
        else:
            raise InputError(f"{advice}; {size!r} is neither.")
    return tuple(rule)


def _values(table: dict[str, Any], path: Path) -> OutputValues | None:
    given = [key for key in _VALUE_KEYS if key in table]
    if len(given) > 1:
        raise InputError(f"{' and '.join(given)} each give the values. Keep one.")
    if "value" in table:
        return OutputValues(constant=table["value"])
    if "range" in table:
        bounds = table["range"]
        is_pair = (
            isinstance(bounds, list) and len(bounds) == 2 and all(type(n) in (int, float) for n in bounds)
        )
        if not is_pair or not -math.inf < bounds[0] <= bounds[1] < math.inf:
            raise InputError(
                f"range must be the least and the greatest value, such as [0, 79], not {bounds!r}."
            )
        return OutputValues(bounds=(bounds[0], bounds[1]))
    if given and not isinstance(table[given[0]], str):
        raise InputError(f"{given[0]} must be text in quotation marks, not {table[given[0]]!r}.")
    if "file" in table:
        return OutputValues(
            constant=_read_array(inside(path.parent, table["file"].strip(), path.parent.parent))
        )
    return OutputValues(echo=table["echo"].strip()) if "echo" in table else None


def _read_array(path: Path) -> Any:
    import numpy as np

    try:
        if path.stat().st_size > MAX_FILE_BYTES:
            raise InputError(f"{path} is over the limit of {MAX_FILE_BYTES >> 20} MiB.")
        return np.array(
            np.lib.format.open_memmap(path, mode="r")
        )  # a header that overstates allocates nothing
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}.") from None
    except InputError:
        raise
    except (ValueError, EOFError, SyntaxError, OverflowError):
        raise InputError(f"{path} is not an array of numbers or strings. Save it with numpy.save.") from None
