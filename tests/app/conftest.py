import pytest

from npu_sim import load_models
from prema.testing import ServerProcess
from prema_server.dataplane.tensors import DATATYPES
from tests.app.serving import serving, write_model

QUEUE = """dynamic_batching { priority_levels: 2 default_priority_level: 2
  priority_queue_policy { key: 1 value { max_queue_size: 1 } } }"""
ODD_NAME = 'odd "näme" \\n{}'


@pytest.fixture(scope="session")
def assorted_repository(tmp_path_factory):
    """A small model for each datatype, and a few of special form."""
    root = tmp_path_factory.mktemp("assorted")
    for datatype in DATATYPES:
        write_model(root, datatype.lower(), datatype=datatype)
    write_model(root, "m")
    write_model(root, ODD_NAME)
    write_model(root, "s", datatype="BYTES")
    write_model(root, "q", QUEUE, max_batch_size=1)
    write_model(root, "unbatched", dims=(-1, 2), max_batch_size=0)
    write_model(root, "text", datatype="BYTES", dims=(1,))
    write_model(root, "pair", 'input { name: "B" data_type: TYPE_INT8 dims: [1] optional: true }')
    write_model(root, "versioned", "version_policy { all {} }", versions=(1, 2, 10))
    return root


@pytest.fixture(scope="session")
def assorted_models(assorted_repository):
    return dict(load_models(assorted_repository))


@pytest.fixture(scope="session")
def http(assorted_repository):
    with serving(assorted_repository, "--builtin-models", "--speed", "max") as client:
        yield client


@pytest.fixture(scope="session")
def assorted_address(http):
    return http.server.address


@pytest.fixture(scope="session")
def controlled(assorted_repository):
    """A server whose state tests may change, if they put it back."""
    control = ("--allow-control", "--model-control-mode=explicit", "--load-model=*")
    with serving(assorted_repository, "--speed", "max", *control) as client:
        yield client


@pytest.fixture(scope="session")
def fast_server(example_repository):
    with ServerProcess(
        "--model-repository", example_repository, "--builtin-models", "--speed", "max"
    ) as server:
        yield server
    assert "Traceback" not in server.log
