"""The models on which the real server's pipelines were recorded."""

import json


def write_overlay(recorded, folder, scale=1):
    """Gives each of the recorded repository's models the time that it slept for, and returns the overlay."""
    for name, given in json.loads((recorded / "repository" / "latencies.json").read_text()).items():
        sleep_ms, responses = given["sleep_ms"], given.get("responses")
        if isinstance(sleep_ms, dict):
            latency = "{ " + ", ".join(f"{batch} = {ms * scale}" for batch, ms in sleep_ms.items()) + " }"
        else:
            latency = max(sleep_ms * max(responses or 1, 1) * scale, 0.01)
        (folder / name).mkdir(parents=True)
        (folder / name / "npu.toml").write_text(
            f"latency_ms = {latency}\n" + ("" if responses is None else f"responses = {responses}\n")
        )
    return folder
