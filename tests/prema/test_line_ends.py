import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def git(*arguments):
    return subprocess.run(["git", *arguments], capture_output=True, text=True, check=True).stdout


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="not a Git clone")
def test_a_clone_with_windows_settings_has_the_committed_line_ends(tmp_path):
    git("clone", "--config", "core.autocrlf=true", ROOT, tmp_path)
    files = [line.split() for line in git("-C", tmp_path, "ls-files", "--eol").splitlines()]
    assert [name for committed, written, *_, name in files if committed[2:] != written[2:]] == []
    for script in ("scripts/demo", "docker/healthcheck.py"):
        assert b"\r" not in (tmp_path / script).read_bytes()
