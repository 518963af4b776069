"""The exchanges about pipelines that were recorded with a real Triton, replayed in order."""

import json
import re

from tests.app.serving import serving
from tests.pipelines import write_overlay

# Triton's faults, which are not copied: each with our status.
QUIRKS = {
    "tap, only the tensor between the steps": 200,
    "tap, only the last": 200,
    "generate: no response": 400,
    "generate: three responses": 400,
}
# Triton counts a step's refusal as two failures of its ensemble, and we as one.
COUNTED_TWICE = {
    "statistics of loose after a refusal by the step",
    "statistics of unbatched after 3 rows",
}
# A malformed request or a failed load, which is a 500 there and a 400 here, in our own words.
NOT_SERVER_ERRORS = {
    "negative sequence id",
    "start flag as a number",
    "stateless, start flag as a number",
    "generate: malformed JSON",
    "generate_stream: malformed JSON",
    "generate: number for a string",
    "generate: parameters is not an object",
    "generate: object for an input",
    "generate: empty body",
    "generate: list as the body",
    "generate: strings for numbers",
    "generate: fractions for integers",
    "failed load of an unknown model",
}
# The same status, in our own words.
REWORDED = {
    "controls, client sends a control",
    "batch of 0",
    "failed reload of a loaded model",
    "failed first load",
}
# A quirk that we share, since no control input is ever filled in: later versions of Triton refuse this one.
SHARED_QUIRKS = {"controls, string id for a numeric control"}

_ASIDES = re.compile(r"\[request id: [^]]*\] |\. NOTE: .*|\. Got input.*|\. $")


def documents(reply):
    """A reply's JSON values: one, or one for each event, or none."""
    if not isinstance(reply, str):
        return [reply]
    return [json.loads(event.removeprefix("data: ")) for event in reply.split("\n\n") if event]


def comparable(value):
    """Without times, and with outputs by name and without their values."""
    if isinstance(value, list):
        return [comparable(each) for each in value]
    if not isinstance(value, dict):
        return value
    kept = {key: comparable(each) for key, each in value.items() if key not in ("ns", "last_inference")}
    if "data" in kept:
        kept["data"] = [type(each) for each in kept["data"]]
    if "model_name" in kept and "outputs" in kept:
        kept["outputs"].sort(key=lambda output: output["name"])
    return kept


def generated(document):
    """A generate reply's outputs by their types only."""
    outputs = {key: document[key] for key in ("OUT", "text_output") if key in document}
    return document | {
        key: list(map(type, value)) if isinstance(value, list) else type(value)
        for key, value in outputs.items()
    }


def check_document(name, path, ours, theirs):
    if "error" in theirs:
        shares_text = ours["error"].startswith(_ASIDES.sub("", theirs["error"]))
        assert shares_text != (name in REWORDED)
    elif "/generate" in path:
        assert generated(theirs).items() <= generated(ours).items()
    elif path.endswith("/infer"):
        sequence = {
            key: value for key, value in ours.pop("parameters").items() if key.startswith("sequence_")
        }
        assert sequence == theirs.pop("parameters", {})
        assert comparable(ours) == comparable(theirs)
    else:
        if name in COUNTED_TWICE:
            theirs["model_stats"][0]["inference_stats"]["fail"]["count"] -= 1
        assert comparable(ours) == comparable(theirs)


def check(exchange, reply):
    name, path, status = exchange["name"], exchange["path"], exchange["status"]
    if name in QUIRKS:
        assert reply.status_code == QUIRKS[name] != status
        return
    if name in NOT_SERVER_ERRORS:
        assert (status, reply.status_code, list(reply.json())) == (500, 400, ["error"])
        return
    assert reply.status_code == status
    if "reply_type" in exchange:
        assert reply.headers["content-type"] == exchange["reply_type"]
    if path == "/v2/health/ready":  # Triton's has no body
        return
    ours = documents(reply.text if isinstance(exchange["reply"], str) else reply.json())
    for mine, theirs in zip(ours, documents(exchange["reply"]), strict=True):
        check_document(name, path, mine, theirs)


def test_each_exchange_is_tritons_but_for_the_stated_differences(recorded, tmp_path):
    exchanges = json.loads((recorded / "pipelines.json").read_text())
    assert len(exchanges) == 238
    assert {*QUIRKS, *COUNTED_TWICE, *NOT_SERVER_ERRORS, *REWORDED} <= {each["name"] for each in exchanges}
    marked = {each["name"] for each in exchanges if each.get("note", "").startswith("Quirk")}
    assert marked == {*QUIRKS, *COUNTED_TWICE, *SHARED_QUIRKS}
    options = ("--policy=triton", "--speed=max", "--model-control-mode=explicit")
    differences = []
    with serving(recorded / "repository", "--overlay", write_overlay(recorded, tmp_path), *options) as http:
        for exchange in exchanges:
            if exchange["path"].endswith("/infer"):
                # Virtual time passes only with work, so a 300 ms model stands in for a wait.
                for _ in range(exchange.get("wait_ms", 0) // 300):
                    http.infer("right").raise_for_status()
            body = exchange.get("body", "")
            content = body if isinstance(body, str) else json.dumps(body)
            reply = http.request(
                exchange["method"], exchange["path"], content=content, headers=exchange.get("headers")
            )
            try:
                check(exchange, reply)
            except AssertionError as error:
                differences.append(
                    f"{exchange['name']}: {reply.status_code} {reply.text[:200]}\n{error}"[:1500]
                )
    assert not differences, "\n\n".join(differences)
