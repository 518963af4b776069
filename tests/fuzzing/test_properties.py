import csv
import gzip
import io
import json
import math
import re

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from tritonclient import http, utils

from loadgen import read_trace
from npu_sim import Costs, Hardware
from npu_sim.importers.topology import read_topology
from npu_sim.models.model import FixedLatency, Model, TensorSpec
from prema_server.dataplane.outputs import plan_outputs
from prema_server.dataplane.request import check_tensors
from prema_server.dataplane.tensors import DATATYPES
from prema_server.http.body import Body
from prema_server.http.codec import decode_request, encode_reply, signature_of
from tests.fuzzing.targets import SAMPLES

seeded = settings(derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck))

AWKWARD = [
    b"",
    b"0",
    b"-1",
    b"1e999",
    b"nan",
    b"9" * 30,
    b"4294967296",
    b"100000",
    b"0.0000001",
    b"true",
    b"null",
]
AWKWARD += [
    b"[]",
    b"{}",
    b'"',
    b'""',
    b"\0",
    b"\xff",
    b"\n",
    b",",
    b"../x",
    "\u0661".encode(),
    "\xb2".encode(),
]


@pytest.mark.parametrize("target", SAMPLES, ids=lambda target: target.__name__)
@settings(seeded, max_examples=250)
@given(data=st.data())
def test_a_damaged_input_is_read_or_refused_and_never_crashes(target, data):
    pieces = re.findall(rb"[\w.]+|.", data.draw(st.sampled_from(SAMPLES[target])), re.DOTALL)
    for _ in range(data.draw(st.integers(1, 3))):
        pieces[data.draw(st.integers(0, len(pieces) - 1))] = data.draw(st.sampled_from(AWKWARD + pieces))
    assert target(b"".join(pieces)) is None


@seeded
@given(
    datatype=st.sampled_from(sorted(DATATYPES.keys() - {"BF16"})),
    shape=st.lists(st.integers(1, 4), min_size=2, max_size=4),
    binary_in=st.booleans(),
    binary_out=st.booleans(),
    cut=st.integers(0, 300),
)
def test_what_tritonclient_encodes_we_decode_and_the_reverse(datatype, shape, binary_in, binary_out, cut):
    binary_in, binary_out = (each or datatype == "FP16" for each in (binary_in, binary_out))
    spec = (TensorSpec("T", datatype, (-1,) * (len(shape) - 1)),)
    model, dtype = Model("m", FixedLatency(((1, 1.0),)), spec, spec), utils.triton_to_np_dtype(datatype)
    tensor = http.InferInput("T", shape, datatype)
    tensor.set_data_from_numpy(np.full(shape, "\xe9" if datatype == "BYTES" else 1, dtype), binary_in)
    body, json_bytes = http.InferenceServerClient.generate_request_body(
        [tensor], [http.InferRequestedOutput("T", binary_out)]
    )

    request = decode_request(
        signature_of(model), Body([body[:cut], body[cut:]]), json_bytes and b"%d" % json_bytes
    )
    assert check_tensors(model, request) == (shape[0], 0)
    header, binary = encode_reply(
        model, "", {}, plan_outputs(Costs(Hardware()).work(model, shape[0]), request, 0)
    )
    result = http.InferResult.from_response_body(
        header + b"".join(binary), header_length=len(header) if binary else None
    )
    assert (list(result.as_numpy("T").shape), result.as_numpy("T").dtype) == (shape, dtype)


IDS = st.text(
    st.characters(codec="utf-8", exclude_categories=["Cc", "Cf", "Z"]) | st.sampled_from(',;"|'), min_size=1
)


@settings(seeded, max_examples=300)
@given(
    rows=st.lists(
        st.tuples(st.integers(0, 2 * 10**18), IDS.map("x".__add__), st.integers(1, 999)),
        min_size=1,
        max_size=6,
    ),
    delimiter=st.sampled_from([",", ";", "\t", "json"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from(["", "Run 7", "Exported 1,5; by me"]),
    zipped=st.booleans(),
)
def test_a_table_reads_the_same_however_it_was_saved(
    tmp_path, rows, delimiter, encoding, newline, title, zipped
):
    mark, keys = "," if delimiter == ";" else ".", ["arrival_s", "id", "batch"]
    cells = [[f"{ns // 10**9}{mark}{ns % 10**9:09}", name, batch] for ns, name, batch in rows]
    text = io.StringIO(newline="")
    if delimiter == "json":
        text.write(newline.join(json.dumps(dict(zip(keys, row, strict=True))) for row in cells))
    else:
        csv.writer(text, delimiter=delimiter, lineterminator=newline).writerows([[title], keys, *cells])
    data = text.getvalue().encode(encoding)
    (tmp_path / "t").write_bytes(gzip.compress(data) if zipped else data)
    trace = read_trace(tmp_path / "t")
    assert list(zip(trace.arrival_ns, trace.ids, trace.batch, strict=True)) == sorted(
        rows, key=lambda row: row[0]
    )


@seeded
@given(
    sizes=st.lists(st.integers(1, 300), min_size=7, max_size=7),
    separator=st.sampled_from([",", ", ", ";", "\t", " "]),
)
def test_a_topology_row_has_the_macs_of_scalesims_formula(tmp_path, sizes, separator):
    more_height, more_width, r, s, channels, filters, stride = sizes
    row = ["c", r + more_height - 1, s + more_width - 1, r, s, channels, filters, stride]
    (tmp_path / "net.csv").write_text(separator.join(map(str, row)))
    [layer] = read_topology(tmp_path / "net.csv", "net").timing.stages(0, 0)[0].layers
    outputs = (math.ceil((more_height - 1) / stride) + 1) * (math.ceil((more_width - 1) / stride) + 1)
    assert layer.macs == outputs * r * s * channels * filters
