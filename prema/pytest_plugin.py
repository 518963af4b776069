"""pytest fixtures that start a server. pytest loads this in every project, so it imports next to nothing."""

from __future__ import annotations

import contextlib
import os
import re
import shlex
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from collections.abc import Iterator

    from prema.testing import ServerProcess


def pytest_addoption(parser: pytest.Parser) -> None:
    """Declare the plugin's settings."""
    parser.addini("prema_args", "Arguments for `prema serve`; paths start from pytest's root directory.")
    parser.addini("prema_executable", "The `prema` command of another environment, to start the server with.")


def pytest_configure(config: pytest.Config) -> None:
    """Declare the `prema` marker."""
    config.addinivalue_line(
        "markers", "prema(*args): give the test a server of its own, with these arguments after prema_args"
    )


@pytest.fixture(scope="session")
def prema_shared_server(pytestconfig: pytest.Config) -> Iterator[ServerProcess]:
    """One server for the whole run, started with the `prema_args` setting."""
    with _serving(pytestconfig) as server:
        yield server


@pytest.fixture
def prema_server(request: pytest.FixtureRequest) -> Iterator[ServerProcess]:
    """The shared server, or a fresh one for a test marked `prema(*args)`."""
    markers = list(request.node.iter_markers("prema"))
    if not markers:
        yield request.getfixturevalue("prema_shared_server")
        return
    if any(marker.kwargs for marker in markers):
        pytest.fail('Give the prema marker command-line arguments: prema("--speed", "max").', pytrace=False)
    # The nearest marker comes last, and so wins.
    with _serving(request.config, *(each for marker in reversed(markers) for each in marker.args)) as server:
        yield server


@pytest.fixture
def prema_url(prema_server: ServerProcess) -> str:
    """`http://127.0.0.1:PORT` of `prema_server`."""
    return prema_server.url


@contextlib.contextmanager
def _serving(config: pytest.Config, *arguments: object) -> Iterator[ServerProcess]:
    from prema.testing import ServerProcess, ServerStartError

    server = ServerProcess(
        *_split(config.getini("prema_args")),
        *arguments,
        cwd=config.rootpath,
        inherit_settings=False,
        executable=config.getini("prema_executable").strip("\"'") or None,
    )
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(server)
        except ServerStartError as error:
            raise pytest.fail.Exception(f"prema serve did not start. {error}", pytrace=False) from None
        yield server


def _split(text: str) -> list[str]:
    """Splits as a shell does, but keeps the backslashes of Windows paths.

    On other systems, a backslash before a space or a quote still escapes it.
    """
    kept = r"\\" if os.name == "nt" else r"""\\(?![ "'])"""
    try:
        words = shlex.split(re.sub(kept, "\0", text))  # no argument can hold a NUL of its own
    except ValueError:
        raise pytest.fail.Exception(f"Close the open quote in prema_args: {text}", pytrace=False) from None
    return [word.replace("\0", "\\") for word in words]
