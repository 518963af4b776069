"""Whose files the load generator writes. Its entry script runs here with the container's capabilities."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest
import yaml

DOCKER = Path(__file__).parents[2] / "docker"
LOADGEN = yaml.safe_load((DOCKER / "compose.yaml").read_text())["services"]["loadgen"]
CAPABILITIES = ",".join(["-all", *(f"+{name.lower()}" for name in LOADGEN["cap_add"])])
AS_IN_THE_CONTAINER = ("--no-new-privs", "--bounding-set", CAPABILITIES)
HOST_USER, STARTED_S = 1234, 1_000_000

pytestmark = pytest.mark.skipif(not shutil.which("setpriv") or os.geteuid(), reason="needs root and setpriv")


@pytest.fixture
def host():
    """Not tmp_path, which other users cannot enter."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        folder.chmod(0o755)
        shutil.copy(DOCKER / "as-host-user.sh", folder)
        (folder / "out").mkdir(0o755)
        (folder / "compose.yaml").touch()
        os.chown(folder / "compose.yaml", HOST_USER, HOST_USER)
        (folder / "hostname").touch()
        os.utime(folder / "hostname", (STARTED_S, STARTED_S))
        yield folder


def write_report(host, user="", start_as=AS_IN_THE_CONTAINER):
    command = [
        "setpriv",
        *start_as,
        "./as-host-user.sh",
        "out",
        "compose.yaml",
        "hostname",
        "touch",
        "out/report",
    ]
    environment = {**os.environ, "PREMA_USER": user}
    return subprocess.run(command, cwd=host, env=environment, capture_output=True, text=True)


def owner(path):
    return f"{path.stat().st_uid}:{path.stat().st_gid}"


@pytest.mark.parametrize(
    ("folder_uid", "made_s", "user", "folder_owner", "report_owner"),
    [
        pytest.param(2000, STARTED_S - 1, "", "2000:2000", "2000:2000", id="a user's folder"),
        pytest.param(0, STARTED_S - 1, "", "0:0", "1234:1234", id="root's folder"),
        pytest.param(0, STARTED_S - 1, "7:8", "0:0", "7:8", id="root's folder, and PREMA_USER"),
        pytest.param(0, STARTED_S, "", "1234:1234", "1234:1234", id="made by Docker"),
        pytest.param(0, STARTED_S + 1, "7", "7:7", "7:7", id="made by Docker, and PREMA_USER"),
    ],
)
def test_owners(host, folder_uid, made_s, user, folder_owner, report_owner):
    os.chown(host / "out", folder_uid, folder_uid)
    os.utime(host / "out", (made_s, made_s))
    assert write_report(host, user).stderr == ""
    assert (owner(host / "out"), owner(host / "out" / "report")) == (folder_owner, report_owner)


def test_a_folder_of_roots_that_has_just_gained_a_file_stays_roots(host):
    (host / "out" / "theirs").touch()
    assert write_report(host).stderr == ""
    assert (owner(host / "out"), owner(host / "out" / "theirs")) == ("0:0", "0:0")


def test_a_container_started_as_another_user_stays_that_user(host):
    (host / "out").chmod(0o777)
    assert write_report(host, start_as=("--reuid=7", "--regid=8", "--clear-groups")).stderr == ""
    assert (owner(host / "out"), owner(host / "out" / "report")) == ("0:0", "7:8")


def test_a_user_that_is_not_a_number_is_refused(host):
    done = write_report(host, "me")
    assert done.returncode == 2 and done.stderr.startswith("PREMA_USER must be a numeric user and group")
