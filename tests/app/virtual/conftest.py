import uuid

import pytest

from loadgen import read_trace


@pytest.fixture
def new_run(http):
    """Creates runs on the shared server, and frees them afterwards."""
    paths = []

    def create(**config):
        name = uuid.uuid4().hex
        http.post("/v2/npu/runs", json={"id": name, "config": config}).raise_for_status()
        paths.append(f"/v2/npu/runs/{name}")
        return paths[-1]

    yield create
    for path in paths:
        http.delete(path)


@pytest.fixture
def trace_of(tmp_path):
    def read(rows):
        lines = [",".join(map(str, cells)) for cells in (rows[0], *(row.values() for row in rows))]
        (tmp_path / "trace.csv").write_text("\n".join(lines))
        return read_trace(tmp_path / "trace.csv")

    return read
