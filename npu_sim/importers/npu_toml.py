"""Reads `npu.toml`, as far as it gives a user's model its timing and its sequence lengths."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from npu_sim.errors import InputError, require_known
from npu_sim.files.text import inside, located, read_toml
from npu_sim.importers.length_profile import read_length_profile
from npu_sim.importers.measured_toml import measured_model, with_spread
from npu_sim.importers.topology import read_topology
from npu_sim.importers.written_layers import written_layers
from npu_sim.models.catalog import builtin_models
from npu_sim.models.lengths import LengthProfile
from npu_sim.models.model import Model, Network, TensorSpec

MEASURED_KEYS = ("latency_ms", "latency_ms_by_length")
TIMING_KEYS = (*MEASURED_KEYS, "like", "topology", "layers")
KEYS = (
    *TIMING_KEYS,
    "checkpoint_bytes",
    "lengths",
    "spread",
    "overhead_ms",
    "device",
    "responses",
    "inputs",
    "outputs",
)


def read_npu_toml(
    path: Path,
    name: str,
    repository: Path | None = None,
    otherwise: Callable[[], Model | None] = lambda: None,
) -> Model:
    """Files that it names must be inside `repository`. `otherwise` gives the timing where it gives none."""
    values = read_toml(path)
    with located(path):
        require_known("key", values, KEYS)
        given = [key for key in TIMING_KEYS if key in values]
        if len(given) > 1:
            raise InputError(f"{' and '.join(given)} each give the timing. Keep one.")
        if "checkpoint_bytes" in values and not any(key in values for key in MEASURED_KEYS):
            raise InputError("checkpoint_bytes goes with latency_ms; layers give their own. Drop it.")
        named = {
            key: inside(path.parent, _text(values, key), repository)
            for key in ("topology", "lengths")
            if key in values
        }
        model = _timed_model(values, name)
    model = model or (read_topology(named["topology"], name) if "topology" in named else otherwise())
    if model is None:
        raise InputError(f"{path}: give the model's timing with one of {', '.join(TIMING_KEYS)}.")
    with located(path):
        model = with_spread(model, values)
    if "lengths" not in named:
        return model
    if model.lengths is None:
        raise InputError(
            f"{path}: lengths has no effect, since this timing is the same at every length. Drop it."
        )
    profile = read_length_profile(
        named["lengths"],
        needs_output=model.lengths.has_output,
        max_input_length=model.max_input_length,
        bucket=model.lengths.bucket,
    )
    return replace(model, lengths=profile)


def _timed_model(values: dict[str, Any], name: str) -> Model | None:
    if any(key in values for key in MEASURED_KEYS):
        return measured_model(name, values)
    if "like" in values:
        like = _text(values, "like").lower()
        require_known("built-in model", [like], builtin_models())
        return replace(builtin_models()[like], name=name)
    if "layers" not in values:
        return None
    layers = written_layers(values["layers"])
    model = Model(name, Network(layers))
    if not layers.uses("input") and not layers.uses("output"):
        return model
    if "lengths" not in values:
        raise InputError(
            'layers that follow a sequence need its lengths. Add lengths = "FILE.csv" above them.'
        )
    inputs, outputs = (
        (TensorSpec(tensor, "INT32", (-1,), sequence_axis=0),) for tensor in ("INPUT", "OUTPUT")
    )
    # This profile only says whether there is an output length; the user's own then takes its place.
    return replace(
        model, inputs=inputs, outputs=outputs, lengths=LengthProfile([(1, int(layers.uses("output")))])
    )


def _text(values: dict[str, Any], key: str) -> str:
    if not isinstance(values[key], str):
        raise InputError(f"{key} must be text in quotation marks, not {values[key]!r}.")
    return str(values[key]).strip()
