"""The live page and /docs, in a real browser."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from playwright.sync_api import expect

from tests.app.models.managing import write_chain
from tests.app.serving import serving, write_model

MARKUP = "<img src=x onerror=alert(1)>"
WIDTHS = (1280, 375)
HIGH_PIXELS = """canvas => {
    const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
    return new Uint32Array(data.buffer).includes(0xff005ed5);
}"""

expect.set_options(timeout=20_000)


def overflows(page):
    return page.evaluate("document.documentElement.scrollWidth > innerWidth")


def test_the_page_follows_the_server_from_idle_to_gone(page, tmp_path):
    write_model(tmp_path, MARKUP, latency_ms=600_000)
    write_model(tmp_path, "m", latency_ms=20)
    refusals = []
    page.on("console", lambda message: "Content Security" in message.text and refusals.append(message.text))
    with ThreadPoolExecutor() as pool, serving(tmp_path, "--exit-timeout-secs=0") as http:
        assert "default-src 'none'" in page.goto(http.server.url).headers["content-security-policy"]
        expect(page.locator("header")).to_contain_text("Simulated")
        expect(page.locator("#timeline-note")).to_contain_text("No requests yet")
        assert not page.locator("canvas").evaluate(HIGH_PIXELS)

        http.infer(priority=1, sla_us=1)
        expect(page.locator("#sla tr").first).to_contain_text("high1100.0%20.0")
        expect(page.locator("#timeline-note")).to_contain_text("Idle")
        assert page.locator("canvas").evaluate(HIGH_PIXELS)

        for _ in range(2):
            pool.submit(http.infer, MARKUP, priority=3)
        expect(page.locator("#tasks tr")).to_contain_text([f"{MARKUP}lowrunning1.0", f"{MARKUP}lowwaiting"])
        expect(page.locator("#npus")).to_contain_text("100% busy · 1 waiting")
        expect(page.locator("#utilisation")).to_have_text("100%")
        page.get_by_role("button", name="Pause").click()
        for width in WIDTHS:
            page.set_viewport_size({"width": width, "height": 800})
            page.locator("canvas").hover(position={"x": width * 0.7, "y": 100})
            expect(page.locator("#timeline-note")).to_contain_text(f"{MARKUP}, low priority")
            assert not overflows(page)
        assert page.locator("img").count() == 0
        page.get_by_role("button", name="Resume").click()
        expect(page.get_by_role("alert")).to_be_hidden()
        http.server.process.kill()
        expect(page.get_by_role("alert")).to_contain_text("not answering")
    assert not refusals


def test_the_page_shows_steps_and_instances(page, tmp_path):
    write_model(tmp_path, "decode", "instance_group { count: 2 kind: KIND_CPU }", latency_ms=20)
    write_model(tmp_path, "detect", "instance_group { count: 2 kind: KIND_GPU }", latency_ms=600_000)
    write_chain(tmp_path, MARKUP, "decode", "detect")
    with ThreadPoolExecutor() as pool, serving(tmp_path, "--policy=triton", "--exit-timeout-secs=0") as http:
        page.goto(http.server.url)
        expect(page.locator("#setup")).to_contain_text("triton · 1 NPU")
        expect(page.locator("#instances")).to_be_hidden()
        for _ in range(3):
            pool.submit(http.infer, MARKUP, priority=1)
        expect(page.locator("#pools .npu")).to_have_text(
            ["decode0 of 2 running · 0 waiting", "detect2 of 2 running · 1 waiting"]
        )
        steps = page.locator("#tasks td:last-child")
        expect(steps).to_have_text([f"{MARKUP} #{number}: detect" for number in range(3)])
        expect(page.locator("#utilisation")).to_have_text("100%")
        lanes = http.get("/dashboard/reading").json()["instance_lanes"]
        assert lanes == [["decode", 0], ["decode", 1], ["detect", 0], ["detect", 1]]
        page.get_by_role("button", name="Pause").click()
        for width in WIDTHS:
            page.set_viewport_size({"width": width, "height": 800})
            page.locator("canvas").hover(position={"x": width * 0.7, "y": 100})
            expect(page.locator("#timeline-note")).to_contain_text("on instance 1, on NPU 0")
            assert not overflows(page)
        assert page.locator("img").count() == 0


def test_the_page_explains_speed_max_and_caps_many_npus(page, http):
    def with_many_npus(route):
        many = {"npu_count": 300, "lanes": 16, "npus": [[0, 7]] * 256}
        route.fulfill(json=http.get("/dashboard/reading").json() | many)

    page.route("**/reading*", with_many_npus)
    page.set_viewport_size({"width": 375, "height": 800})
    page.goto(http.server.url)
    expect(page.locator("#max")).to_be_visible()
    expect(page.locator(".npu")).to_have_count(256)
    expect(page.locator("#npus-note")).to_contain_text("The first 256")
    assert not overflows(page)
    page.unroute_all(behavior="ignoreErrors")


@pytest.fixture(scope="module")
def markup_server(tmp_path_factory):
    root = tmp_path_factory.mktemp("models")
    write_model(root, MARKUP)
    with serving(root) as http:
        yield http.server


@pytest.mark.parametrize("width", WIDTHS)
def test_an_example_runs_from_swaggers_button(page, markup_server, width):
    page.set_viewport_size({"width": width, "height": 800})
    page.goto(f"{markup_server.url}/docs")
    operation = page.locator(".opblock[id$='-infer']")
    operation.locator(".opblock-summary-method").click()
    operation.get_by_role("button", name="Execute").click()
    expect(operation.locator(".live-responses-table")).to_contain_text(f'"model_name": "{MARKUP}"')
    assert page.locator("img[src=x]").count() == 0
