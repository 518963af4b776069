"""A twin's outputs: one real reply, as `[outputs.NAME]` tables and `.npy` files."""

import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from loadgen.calibration.measured import Measured

_MOST_BYTES = 1 << 20


def write_outputs(measured: Measured, folder: Path, say: Callable[[str], None]) -> list[str]:
    """Save the arrays in a model's folder, and return the lines of `npu.toml` that name them."""
    if not measured.outputs:
        return []
    model, lines = measured.model, []
    declared = {tensor["name"]: tensor for tensor in model.config.get("output", ())}
    for index, (name, (datatype, values)) in enumerate(measured.outputs[min(measured.outputs)].items()):
        shape = _shape(measured, name)
        if declared and not (name in declared and _fits(declared[name], datatype, shape)):
            say(f"Its output '{name}' is not as the server declares it, so the twin makes it up.")
            continue
        lines += ["", f"[outputs.{name if re.fullmatch(r'[A-Za-z0-9_-]+', name) else _quoted(name)}]"]
        lines.append(f"shape = {_quoted(shape)}")
        flat = values.ravel()
        if not flat.size:
            continue
        item_bytes = max(1, *map(len, flat)) if datatype == "BYTES" else flat.itemsize
        if item_bytes > _MOST_BYTES:
            say(f"Its output '{name}' has a value of over 1 MiB, so the twin makes it up.")
            continue
        if flat.size * item_bytes > _MOST_BYTES:
            say(f"Its output '{name}' is over 1 MiB, so the twin repeats the start of it.")
            flat = flat[: _MOST_BYTES // item_bytes]
        if flat.dtype.kind == "f" and not np.isfinite(flat).all():
            say(f"Its output '{name}' has values that are not finite, for which the twin gives 0.")
            flat = np.nan_to_num(flat, posinf=0, neginf=0)
        if datatype != "BYTES" and (flat == flat[0]).all() and abs(flat[0].item()) < 2**63:
            lines.append(f"value = {_quoted(flat[0].item())}")
        else:
            # The number keeps the server's name for the tensor out of the path.
            np.save(folder / f"output-{index}.npy", flat.astype("S") if datatype == "BYTES" else flat)
            lines.append(f'file = "output-{index}.npy"')
    return lines


def _shape(measured: Measured, name: str) -> list[int | str]:
    """An output's shape without the batch axis. An open axis that always had the input's length follows it."""
    model = measured.model
    start = 1 if model.max_batch else 0
    shapes = {
        length: each[name].values.shape[start:] for length, each in measured.outputs.items() if name in each
    }
    dims = next((each["dims"] for each in model.config.get("output", ()) if each["name"] == name), ())
    shape: list[int | str] = list(shapes[min(shapes)]) or [1]
    for source, source_axis in list(model.signature.sequence_axes.items())[:1]:
        for axis in range(len(shape)):
            is_open = axis >= len(dims) or int(dims[axis]) == -1
            if is_open and all(sizes[axis : axis + 1] == (length,) for length, sizes in shapes.items()):
                shape[axis] = f"{source}:{source_axis + start}"
    return shape


def _fits(declared: dict[str, Any], datatype: str, shape: list[int | str]) -> bool:
    dims = [int(size) for size in declared["dims"]]
    return (
        declared["data_type"] == "TYPE_" + datatype.replace("BYTES", "STRING")
        and len(dims) == len(shape)
        and all(size in (-1, real) for size, real in zip(dims, shape, strict=True))
    )


def _quoted(value: object) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
