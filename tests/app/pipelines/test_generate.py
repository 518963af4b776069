"""What the recorded exchanges do not show of generate, generate_stream and /infer."""

import json

import pytest

from tests.app.serving import eventually, serving, write_model
from tests.app.wire import connect, head


def events(reply):
    assert reply.headers["content-type"] == "text/event-stream; charset=utf-8"
    *parts, rest = reply.text.split("\n\n")
    assert not rest
    return [json.loads(part.removeprefix("data: ")) for part in parts]


def test_keys_are_sorted_and_the_last_event_has_the_timings(as_triton):
    body = {"text_input": "hi", "parameters": {"output_length": 5}}
    *earlier, last = events(as_triton.post("/v2/models/talker/generate_stream", json=body))
    assert [list(event) for event in earlier] == [["model_name", "model_version", "text_output"]] * 4
    assert list(last) == sorted(last)
    assert (last["responses"], last["first_response_ns"]) == (5, 60_000_000)


def test_no_response_is_an_empty_stream(as_triton):
    reply = as_triton.post("/v2/models/talker_mute/generate_stream", json={"text_input": "hi"})
    assert (reply.status_code, events(reply)) == (200, [])


def test_d16_an_error_after_a_response_is_the_last_event(as_triton):
    reply = as_triton.post(
        "/v2/models/fails_later/generate_stream", json={"IN": [1] * 4, "output_length": 80}
    )
    *responses, last = events(reply)
    assert reply.status_code == 200
    assert all("OUT" in response for response in responses)
    assert last == {"error": "in ensemble 'fails_later', Exceeds maximum queue size"}


def test_a_refusal_by_the_queue_is_plain_json(as_triton):
    reply = as_triton.post("/v2/models/seq_direct/generate_stream", json={"IN": [1] * 4})
    assert reply.status_code == 400
    assert "correlation ID" in reply.json()["error"]
    assert int(reply.headers["prema-arrival-ns"]) > 0


@pytest.mark.parametrize(("model", "count"), [("quick", 8), ("chatter", 1), ("chatter", 100_000)])
def test_the_last_variable_axis_takes_the_values(as_triton, model, count):
    reply = as_triton.post(f"/v2/models/{model}/generate", json={"IN": [0.5] * count}).json()
    assert type(reply["OUT"]) is float if count == 1 else len(reply["OUT"]) == count
    [event] = events(as_triton.post(f"/v2/models/{model}/generate_stream", json={"IN": [0.5] * count}))
    assert event["OUT"] == reply["OUT"]


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ({"IN": [[1], [2], [3], [4]]}, "flat list"),
        ({"IN": []}, "at least 1"),
        ({"IN": [1] * 4, "id": 7}, "'id'"),
        ({"in": [1] * 4}, "are ['IN']"),
        ({"IN": [1] * 4, "output_length": "many"}, "whole number"),
    ],
)
def test_mistakes(as_triton, body, words):
    reply = as_triton.post("/v2/models/quick/generate", json=body)
    assert reply.status_code == 400
    assert words in reply.json()["error"]


def test_a_hang_up_cancels_the_stream(as_triton):
    def cancelled():
        return as_triton.metric("nv_inference_request_failure", model="endless_talker", reason="CANCELED")

    before, body = cancelled(), json.dumps({"IN": [1] * 4, "output_length": 100_000}).encode()
    with connect(
        as_triton, head(len(body), "/v2/models/endless_talker/generate_stream") + body
    ) as connection:
        assert connection.recv(100).startswith(b"HTTP/1.1 200")
    eventually(lambda: cancelled() > before)


def test_infer_can_collect_the_responses(as_triton):
    assert as_triton.infer("chatter").status_code == 501
    reply = as_triton.infer("chatter", collect_responses=True, output_length=4).json()
    assert (reply["parameters"]["responses"], reply["parameters"]["first_response_ns"]) == (4, 25_000_000)
    assert reply["outputs"][0]["shape"] == [1, 4]


def test_an_overlong_sequence_id(as_triton):
    reply = as_triton.infer("quick", sequence_id="x" * 129)
    assert (reply.status_code, reply.headers.get("accept-encoding")) == (501, None)
    assert reply.json() == {"error": "string correlation ID cannot be longer than 128 characters"}


def test_they_have_infers_guards(tmp_path):
    write_model(tmp_path, "m")
    options = ("--speed=max", "--http-max-input-size=100", "--http-restricted-api=inference:key=abc")
    with serving(tmp_path, *options) as http:
        assert {"generate", "sequence"} <= set(http.get("/v2").json()["extensions"])
        for route in ("generate", "versions/1/generate_stream"):
            statuses = [
                http.post(
                    f"/v2/models/m/{route}", json={"IN": [1] * 4, "pad": pad}, headers=headers
                ).status_code
                for pad, headers in [
                    ("", {"key": "abc"}),
                    ("", {}),
                    ("", {"key": "abc", "Origin": "http://elsewhere.example"}),
                    ("x" * 100, {"key": "abc"}),
                ]
            ]
            assert statuses == [200, 403, 403, 400]
