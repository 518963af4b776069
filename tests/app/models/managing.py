"""Ensembles to load, and the calls that load them."""

TENSORS = """input { name: "IN" data_type: TYPE_FP32 dims: [4] }
output { name: "OUT" data_type: TYPE_FP32 dims: [4] }"""


def write_chain(root, name, *steps, max_batch_size=1):
    tensors = ["IN", *(f"after_{place}" for place in range(len(steps) - 1)), "OUT"]
    listed = ", ".join(
        f'{{ model_name: "{step}" model_version: -1 input_map {{ key: "IN" value: "{tensors[place]}" }} '
        f'output_map {{ key: "OUT" value: "{tensors[place + 1]}" }} }}'
        for place, step in enumerate(steps)
    )
    (root / name / "1").mkdir(parents=True, exist_ok=True)
    (root / name / "config.pbtxt").write_text(
        f'platform: "ensemble" max_batch_size: {max_batch_size}\n{TENSORS}\n'
        f"ensemble_scheduling {{ step [{listed}] }}\n"
    )


def load(http, name, **parameters):
    return http.post(f"/v2/repository/models/{name}/load", json={"parameters": parameters})


def unload(http, name, **parameters):
    return http.post(f"/v2/repository/models/{name}/unload", json={"parameters": parameters})


def served(http):
    return ready_names(http.post("/v2/repository/index").json())


def ready_names(index):
    return {row["name"] for row in index if row.get("state") == "READY"}


def reason(http, name):
    [row] = [row for row in http.post("/v2/repository/index").json() if row["name"] == name]
    return row.get("reason", "")
