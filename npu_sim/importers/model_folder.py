"""One model's folder: its versions, and which of its files gives its timing."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from npu_sim.errors import InputError
from npu_sim.files.text import inside
from npu_sim.importers.npu_toml import fixed_latency, read_npu_toml
from npu_sim.importers.onnx import read_onnx
from npu_sim.models.model import Model


@dataclass(frozen=True)
class ModelFolder:
    path: Path
    default_latency_ms: float | None = None

    def versions(self) -> list[int]:
        """Nothing is really run, so a model needs no version folder; it then has version 1."""
        names = (path.name for path in self.path.glob("[1-9]*") if path.is_dir())
        return sorted(int(name) for name in names if name.isascii() and name.isdecimal()) or [1]

    def onnx_path(self, version: int, file_name: str = "") -> Path | None:
        folder = self.path / str(version)
        path = (
            inside(folder, file_name, self.path.parent)
            if "/" in file_name
            else folder / (file_name or "model.onnx")
        )
        if path.is_dir():
            path /= "model.onnx"  # how Triton keeps a model whose weights are in files of their own
        return path if path.suffix.lower() == ".onnx" and path.is_file() else None

    def timed_model(
        self, onnx_path: Path | None, shapes: Mapping[str, tuple[int, ...]], batches: bool | None
    ) -> Model:
        """Timing from `npu.toml`, else from the ONNX file, else the default latency."""
        name = self.path.name

        def from_onnx_or_default() -> Model | None:
            notes: tuple[str, ...] = ()
            try:
                if onnx_path:
                    return read_onnx(onnx_path, name, shapes, batches)
            except InputError as error:
                if self.default_latency_ms is None:
                    raise
                notes = (f"It takes --default-latency-ms, because its graph cannot be timed: {error}",)
            latency_ms = self.default_latency_ms
            return None if latency_ms is None else Model(name, fixed_latency(latency_ms), notes=notes)

        if (self.path / "npu.toml").is_file():
            return read_npu_toml(self.path / "npu.toml", name, self.path.parent, from_onnx_or_default)
        if model := from_onnx_or_default():
            return model
        raise InputError(
            f"{self.path}: the model has no timing. Add an npu.toml with latency_ms, or give --default-latency-ms."
        )
