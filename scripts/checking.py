"""What the check-* scripts share: running commands, stating claims, and making a new environment."""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
WRITE_ONNX = """
from onnx import TensorProto, helper, save

a, b, c = (helper.make_tensor_value_info(name, TensorProto.FLOAT, [8, 8]) for name in "abc")
graph = helper.make_graph([helper.make_node("MatMul", ["a", "b"], ["c"])], "g", [a, b], [c])
save(helper.make_model(graph), "model.onnx")
"""
ONNX_MACS = 8**3


def run(*command: object, exit_code: int = 0, **settings: Any) -> subprocess.CompletedProcess[str]:
    """Ends the check, showing all that the command printed, if it has another exit code or a traceback."""
    words = list(map(str, command))
    done = subprocess.run(words, capture_output=True, text=True, timeout=900, **settings)
    if done.returncode != exit_code or "Traceback" in done.stderr:
        sys.exit(f"{' '.join(words)}\nended with {done.returncode}:\n{done.stdout}{done.stderr}")
    return done


def expect(holds: object, claim: str) -> None:
    print("ok    " if holds else "FAILED", claim, flush=True)
    if not holds:
        sys.exit(1)


def git_files(*arguments: str) -> list[str]:
    return run("git", "-C", ROOT, *arguments, "-z").stdout.split("\0")[:-1]


def copy_tree(copy: Path) -> list[str]:
    """Copies the working tree without what Git ignores, so that no earlier build leaks in. Names the files."""
    listed = git_files("ls-files", "--cached", "--others", "--exclude-standard")
    names = [name for name in listed if (ROOT / name).is_file()]
    for name in names:
        (copy / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, copy / name)
    return names


def enter_new_environment(folder: Path) -> None:
    """From here on, `python`, `pip` and `prema` are those of a new, empty environment."""
    run(sys.executable, "-m", "venv", folder)
    os.environ.pop("PYTHONPATH", None)
    os.environ["PATH"] = f"{folder / 'bin'}{os.pathsep}{os.environ['PATH']}"
