import pytest

from npu_sim.config import SimConfig


def translate(http, **parameters):
    [(name, axis)] = http.get("/v2/npu/models/translate-zh").json()["sequence_axes"].items()
    [spec] = http.get("/v2/models/translate-zh").json()["inputs"]
    spec["shape"][0], spec["shape"][1 + axis] = 2, 12
    inputs = [spec | {"name": name, "parameters": {"shape_only": True}}]
    body = {"inputs": inputs, "parameters": parameters}
    return http.post("/v2/models/translate-zh/infer", json=body)


def test_config(http):
    expected = SimConfig().to_json() | {"speed": "max", "seed": 0}
    assert http.get("/v2/npu/config").json() == expected


def test_a_quote_matches_the_request_it_describes(http):
    reply = translate(http, output_length=17).json()
    assert reply["outputs"][0]["shape"][:2] == [2, 17]
    quote = http.post("/v2/npu/quote", json={"shapes": [["translate-zh", 2, 12, 17]]}).json()
    times = {key: [reply["parameters"][key]] for key in ("isolated_ns", "predicted_ns")}
    assert quote == times | {"work_ns": [{"": times["isolated_ns"][0]}], "pools": {"": [1, 0]}}


def test_a_missing_output_length_is_drawn(http):
    lengths = {translate(http).json()["parameters"]["output_length"] for _ in range(20)}
    assert len(lengths) > 1
    assert min(lengths) >= 1


def test_an_absurd_output_length_is_refused(http):
    assert translate(http, output_length=2**62).status_code == 400


@pytest.mark.parametrize(
    ("body", "status", "fragment"),
    [
        ({}, 400, "shapes"),
        ({"shapes": [["m", 1, 0]]}, 400, "shapes.0"),
        ({"shapes": [["m", 1, 0, 0]] * 2001}, 400, "at most 2000"),
        ({"shapes": [["m", 1, 0, 0], ["m", 9, 0, 0]]}, 400, "shapes[1]"),
        ({"shapes": [["absent", 1, 0, 0]]}, 404, "unknown model"),
    ],
)
def test_a_bad_quote(http, body, status, fragment):
    reply = http.post("/v2/npu/quote", json=body)
    assert reply.status_code == status
    assert fragment in reply.json()["error"]
