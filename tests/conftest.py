import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

SHARED_DATA = Path(__file__).parents[2] / "shared" / "data"

# The tests start hundreds of processes, and each would compile the whole product afresh.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """CI has everything, so a skip there means that something went untested."""
    report = yield
    if report.skipped and os.environ.get("PREMA_FORBID_SKIPS"):
        report.outcome = "failed"
        report.longrepr = f"Skipped where skips are forbidden: {report.longrepr[2]}"
    return report


@pytest.fixture(scope="session")
def shared_data():
    if not SHARED_DATA.is_dir():
        pytest.skip("the reference data folder, ../shared/data, is absent")
    return SHARED_DATA


@pytest.fixture(scope="session")
def example_repository(tmp_path_factory):
    """Fixed latencies and free switches: long 10 ms, mid 4 ms, short 1 ms."""
    repository = tmp_path_factory.mktemp("models")
    for name, latency_ms in {"long": 10, "mid": 4, "short": 1}.items():
        (repository / name).mkdir()
        (repository / name / "npu.toml").write_text(f"latency_ms = {latency_ms}\n")
    return repository


@pytest.fixture
def prema(tmp_path):
    """Runs the real command in a scratch folder, and checks its exit code."""

    def run(*arguments, exit_code=0, **settings):
        command = [sys.executable, "-P", "-m", "prema", *map(str, arguments)]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=110, **settings)
        assert done.returncode == exit_code, done.stdout + done.stderr
        assert "Traceback" not in done.stderr
        return done

    return run


@pytest.fixture(scope="module")
def browser():
    path = os.environ.get("PREMA_BROWSER") or shutil.which("chromium") or shutil.which("google-chrome")
    if not path:
        pytest.skip("no Chromium on PATH or in PREMA_BROWSER")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=["--disable-quic"])


@pytest.fixture
def page(browser):
    """A page that fails its test on a script error, a dialog, or any request that would leave this machine."""
    page, faults = browser.new_page(), []
    page.on("pageerror", faults.append)
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.route(
        lambda url: not url.startswith(("file:", "data:", "http://127.0.0.1:")),
        lambda route: (faults.append(route.request.url), route.abort()),
    )
    yield page
    page.close()
    assert not faults
