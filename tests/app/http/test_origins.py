"""Other sites' pages are refused unless allowed, and the server's own pages work."""

import json
import os
import shutil

import pytest
from playwright.sync_api import expect

from prema.testing import ServerProcess, ServerStartError
from tests.app.relay import Relay
from tests.app.serving import INPUTS, serving, write_model

INFER = "/v2/models/m/infer"
BODY = json.dumps({"inputs": INPUTS})
POST = """async ([url, body, type]) => {
    try {
        const reply = await fetch(url, { method: "POST", body, headers: { "content-type": type } });
        return [reply.status, await reply.json()];
    } catch {
        return null;
    }
}"""


@pytest.fixture(scope="module")
def guarded(tmp_path_factory, http):
    """The shared server, `http`, stands in for the other sites."""
    root = tmp_path_factory.mktemp("origins")
    write_model(root, "m")
    friend = f"--allow-origin=http://friend.test:{http.base_url.port}"
    with serving(root, "--speed=max", friend, "--allow-origin=HTTPS://App.test:443/") as client:
        yield client


@pytest.fixture(scope="module")
def tab(browser):
    """In a browser that finds test names on loopback, and no other name at all."""
    rules = "--host-resolver-rules=MAP *.test 127.0.0.1, MAP localhost 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    path = os.environ.get("PREMA_BROWSER") or shutil.which("chromium") or shutil.which("google-chrome")
    mapped = browser.browser_type.launch(
        executable_path=path, args=["--disable-quic", "--no-proxy-server", rules]
    )
    yield mapped.new_page()
    mapped.close()


@pytest.mark.parametrize(
    ("origin", "host", "status"),
    [
        (None, "anything.test", 200),
        ("http://localhost:8000", "localhost:8000", 200),
        ("http://127.0.0.1:18000", "127.0.0.1:18000", 200),
        ("http://[::1]:8000", "[::1]:8000", 200),
        ("http://192.0.2.7", "192.0.2.7", 200),
        ("https://prema.localhost", "prema.localhost", 200),
        ("https://app.test", "127.0.0.1:8000", 200),
        ("http://app.test", "127.0.0.1:8000", 403),
        ("http://localhost:3000", "localhost:8000", 403),
        ("http://192.0.2.7:8000", "127.0.0.1:8000", 403),
        ("http://other.test:8000", "other.test:8000", 403),
        ("http://localhost.other.test", "localhost.other.test", 403),
        ("http://127.0.0.1.other.test", "127.0.0.1.other.test", 403),
        ("http://[", "[", 403),
        ("null", "localhost:8000", 403),
    ],
)
def test_a_request_is_judged_by_its_origin(guarded, origin, host, status):
    headers = {"host": host} | ({"origin": origin} if origin else {})
    answer = guarded.post(INFER, content=BODY, headers=headers)
    assert answer.status_code == status
    assert guarded.get(guarded.server.metrics_url, headers=headers).status_code == status
    if status == 403:
        assert f"--allow-origin '{origin}'" in answer.json()["error"]
        assert "access-control-allow-origin" not in answer.headers


def test_an_origin_with_a_path_is_one_clear_message():
    with pytest.raises(ServerStartError, match="no path"), ServerProcess("--allow-origin=http://a.test/page"):
        pass


def test_a_browser_reaches_the_server_only_from_allowed_pages(guarded, http, tab):
    def post_from(page_url, target=guarded.server.url, content_type="text/plain"):
        tab.goto(page_url)
        return tab.evaluate(POST, [target + INFER, BODY, content_type])

    before = guarded.metric("nv_inference_request_success")
    assert post_from(f"http://other.test:{http.base_url.port}/v2") is None
    assert f"--allow-origin 'http://other.test:{http.base_url.port}'" in guarded.server.log
    pointed_here = f"http://rebound.test:{guarded.base_url.port}"
    status, refusal = post_from(f"{pointed_here}/v2", pointed_here)
    assert status == 403
    assert "--allow-origin" in refusal["error"]
    assert guarded.metric("nv_inference_request_success") == before
    for content_type in ("text/plain", "application/json"):  # the second needs a preflight
        assert post_from(f"http://friend.test:{http.base_url.port}/v2", content_type=content_type)[0] == 200


def test_the_servers_own_pages_work_through_a_forwarded_port(guarded, tab):
    with Relay(guarded.base_url.port) as forwarded:
        tab.goto(f"http://localhost:{forwarded.port}/docs")
        operation = tab.locator(".opblock[id$='-infer']")
        operation.locator(".opblock-summary-method").click()
        operation.get_by_role("button", name="Execute").click()
        expect(operation.locator(".live-responses-table")).to_contain_text(
            '"model_name": "m"', timeout=20_000
        )
        tab.goto(f"http://localhost:{forwarded.port}/")
        expect(tab.locator("#max")).to_be_visible(timeout=20_000)
        tab.goto("about:blank")
