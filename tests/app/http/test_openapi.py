import re

import httpx
import pytest

from prema_server.http import openapi, schemas


def test_every_example_runs(controlled):
    http = controlled
    paths = http.get("/openapi.json").json()["paths"]
    assert "/v2/models/{name}/infer" in paths
    for path, operations in paths.items():
        for method, operation in operations.items():
            values = {p["name"]: p["example"] for p in operation.get("parameters", ()) if p["in"] == "path"}
            content = operation.get("requestBody", {}).get("content", {})
            body = content["application/json"]["example"] if method == "post" else None
            reply = http.request(method, path.format(**values), json=body)
            assert reply.status_code == 200, (path, reply.text)
            assert operation["description"]
            if path.endswith("/unload"):
                http.post(path.replace("unload", "load").format(**values))
            if path.endswith("/infer"):
                parsed = schemas.InferReply.model_validate_json(reply.content, strict=True)
                assert parsed.model_dump(exclude_unset=True) == reply.json()
    http.infer()  # which sits out the example's stall


def test_the_examples_would_run_whichever_model_they_were_for(http, assorted_models):
    for name, model in assorted_models.items():
        http.post(f"/v2/models/{name}/infer", json=openapi.example_request(model)).raise_for_status()
        quote = http.post("/v2/npu/quote", json={"shapes": [openapi.example_shape(model)]})
        assert quote.status_code == httpx.codes.OK, quote.text


def test_declared_errors_are_the_real_ones(http):
    document = http.get("/openapi.json")
    components = document.json()["components"]["schemas"]
    assert set(re.findall(r'#/components/schemas/([^"]+)', document.text)) == set(components)
    for path, operations in document.json()["paths"].items():
        for method, operation in operations.items():
            assert "422" not in operation["responses"]
            if "{name}" in path:
                reply = http.request(method, path.format(name="absent", version="1"))
                assert "application/json" in operation["responses"][str(reply.status_code)]["content"]
                assert list(reply.json()) == ["error"]


def test_the_page_needs_only_this_server(http):
    assets = re.findall(r'(?:src|href)="([^"]+)"', http.get("/docs").text)
    assert len(assets) >= 2
    for asset in assets:
        assert re.match(r"/\w", asset)
        assert http.get(asset).status_code == 200


@pytest.mark.parametrize(("method", "path"), [("GET", "/v2/models/m/infer"), ("POST", "/v2")])
def test_a_wrong_method(http, method, path):
    reply = http.request(method, path)
    assert (reply.status_code, reply.json()) == (405, {"error": "Method Not Allowed"})
