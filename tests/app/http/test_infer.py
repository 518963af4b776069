import gzip
import json
import struct

import pytest

from prema_server.http.body import Body
from prema_server.limits import MAX_BODY_BYTES

LENGTH = "Inference-Header-Content-Length"
SHAPE_ONLY = {"data": None, "parameters": {"shape_only": True}}


def entry(**changes):
    fields = {"name": "IN", "datatype": "FP32", "shape": [1, 4], "data": [1, 2, 3, 4]} | changes
    return {key: value for key, value in fields.items() if value is not None}


def request(**changes):
    return {"inputs": [entry(**changes)]}


def nested(depth):
    return json.loads("[" * depth + "1,2,3,4" + "]" * depth)


def post_binary(http, model, payload, size=None, **changes):
    parameters = {"binary_data_size": len(payload) if size is None else size}
    head = json.dumps(request(data=None, parameters=parameters, **changes)).encode()
    headers = {LENGTH: str(len(head))}
    return http.post(f"/v2/models/{model}/infer", content=head + payload, headers=headers)


def assert_refused(reply, fragment):
    assert reply.status_code == 400
    assert list(reply.json()) == ["error"]
    assert fragment in reply.json()["error"]
    assert "\n" not in reply.json()["error"]


OPTIONAL = entry(name="B", datatype="INT8", shape=[1, 1], data=[-128])


@pytest.mark.parametrize(
    ("model", "body", "shape"),
    [
        ("m", request(shape=[2, 4], data=[[1, 2, 3, 4], [5.5, 6, 7, 8]]), [2, 4]),
        ("m", request(data=[float("nan"), float("inf"), -float("inf"), 0]), [1, 4]),
        ("m", request(shape=[8, 4], **SHAPE_ONLY), [8, 4]),
        ("unbatched", request(shape=[2, 2]), [2, 2]),
        ("unbatched", request(shape=[0, 2], data=[]), [0, 2]),
        ("pair", request(), [1, 4]),
        ("pair", {"inputs": [OPTIONAL, entry()]}, [1, 4]),
    ],
)
def test_accepted(http, model, body, shape):
    reply = http.post(f"/v2/models/{model}/infer", content=json.dumps(body | {"id": 'NaN "x'}))
    assert reply.json()["id"] == 'NaN "x'
    [output] = reply.json()["outputs"]
    assert output["shape"] == shape
    assert len(output["data"]) == shape[0] * shape[1]


@pytest.mark.parametrize(
    ("model", "body", "fragment"),
    [
        ("m", [], "must be a JSON object"),
        ("m", {"inputs": [3]}, "each input must be a JSON object"),
        ("m", request(shape=[1, 3]), "Expected [-1,4], got [1,3]"),
        ("m", request(shape=[True, 4]), "'shape'"),
        ("m", request(shape=[9, 4], **SHAPE_ONLY), "batch-size must be <= 8"),
        ("m", request(data=[1, 2, "3", 4]), "value 2"),
        ("m", request(data=nested(40)), "nested more than 32"),
        ("m", request(parameters={"binary_data_size": 0}), "only one of"),
        ("m", request(parameters={"shared_memory_region": "r"}), "shared memory"),
        ("m", {"inputs": [entry(), entry()]}, "twice"),
        ("m", request() | {"outputs": [{"name": "X"}]}, "['OUT']"),
        ("m", request() | {"parameters": None}, "'parameters'"),
        ("m", request() | {"parameters": {"priority": 1.0}}, "'priority'"),
        ("m", request() | {"parameters": {"sequence_id": -1}}, "sequence_id"),
        ("m", request() | {"parameters": {"triton_x": 1}}, "reserved"),
        ("uint8", request(datatype="UINT8", data=[0, 1, 2, 256]), "0 to 255"),
        ("int8", request(datatype="INT8", data=[0, 1, 2, 0.5]), "value 3"),
        ("sentiment", request(name="INPUT", datatype="INT32", shape=[1, 0], data=[]), "empty sequence"),
        ("fp16", request(datatype="FP16"), "binary data format"),
        ("pair", {"inputs": [OPTIONAL]}, "missing required input(s) ['IN']"),
        ("pair", {"inputs": [OPTIONAL, entry(shape=[2, 4], **SHAPE_ONLY)]}, "does not match"),
        ("unbatched", request(shape=[2**40, 2], **SHAPE_ONLY), "too large"),
        ("unbatched", request(shape=[2**30, 2], **SHAPE_ONLY), "outputs would take"),
        ("unbatched", request(shape=[2**24, 2], **SHAPE_ONLY), "Ask for binary"),
    ],
)
def test_refused(http, model, body, fragment):
    assert_refused(http.post(f"/v2/models/{model}/infer", json=body), fragment)


@pytest.mark.parametrize("text", [b"", b'{"inputs": [', b"\xff\xfe", b"[" * 100_000, b'NaN"\\'])
def test_broken_json(http, text):
    assert_refused(http.post("/v2/models/m/infer", content=text), "failed to parse")


def test_a_request_saved_with_a_byte_order_mark(http):
    assert http.post("/v2/models/m/infer", content=json.dumps(request()).encode("utf-8-sig")).is_success


def test_binary_sizes_must_add_up(http):
    assert_refused(post_binary(http, "m", bytes(17), size=16), "1 bytes belong to no input")
    string = struct.pack("<I", 2) + b"hi"
    assert post_binary(http, "s", string * 4, datatype="BYTES").status_code == 200
    for payload in (string * 3, string * 5, (string * 4)[:-1]):
        assert_refused(post_binary(http, "s", payload, datatype="BYTES"), "4 string elements")


@pytest.mark.parametrize(("model", "shape"), [("unbatched", [3, 2]), ("text", [1, 1])])
def test_a_raw_body_gives_the_shape(http, model, shape):
    reply = http.post(f"/v2/models/{model}/infer", content=bytes(24), headers={LENGTH: "0"})
    assert json.loads(reply.content[: int(reply.headers[LENGTH])])["outputs"][0]["shape"] == shape


def test_the_body_limit_holds_however_the_body_is_sent(http):
    large = bytes(MAX_BODY_BYTES + 1)
    for options in (
        {"content": large},
        {"content": iter([large])},
        {"content": gzip.compress(large, 1), "headers": {"Content-Encoding": "gzip"}},
    ):
        assert_refused(http.post("/v2/models/m/infer", **options), "exceeds the limit")


def test_a_body_reads_across_its_chunks():
    body = Body([b"ab", b"", b"cde", b"f"])
    for start in range(7):
        for end in range(start, 7):
            assert body.read(start, end) == b"abcdef"[start:end]


@pytest.mark.parametrize(
    ("accepted", "encoding"),
    [
        ("deflate, gzip", "deflate"),
        ("br, deflate;q=0.5, GZIP; q=0.8", "gzip"),
        ("gzip;q=0.5, identity", None),
        ("gzip;q=0, deflate;q=x, br", None),
    ],
)
@pytest.mark.parametrize("rows", [1, 50_000])
def test_a_reply_is_compressed_as_asked(http, accepted, encoding, rows):
    body = request(shape=[rows, 2], **SHAPE_ONLY)
    reply = http.post("/v2/models/unbatched/infer", json=body, headers={"Accept-Encoding": accepted})
    assert reply.headers.get("Content-Encoding") == encoding
    assert len(reply.json()["outputs"][0]["data"]) == 2 * rows
