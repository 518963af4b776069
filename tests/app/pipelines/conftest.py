import contextlib
import queue

import pytest
import tritonclient.grpc as triton

from tests.app.serving import serving, write_model
from tests.pipelines import write_overlay

DECOUPLED = "model_transaction_policy { decoupled: true }"
MANY = " instance_group { count: 16 }"  # an instance runs on after its request is cancelled
ENDLESS_MS = 10**7
FAILS_LATER = """platform: "ensemble" max_batch_size: 8
input { name: "IN" data_type: TYPE_FP32 dims: [4] } output { name: "OUT" data_type: TYPE_FP32 dims: [4] }
ensemble_scheduling { step [
  { model_name: "chatter" model_version: -1 input_map { key: "IN" value: "IN" } output_map { key: "OUT" value: "a" } },
  { model_name: "no_room" model_version: -1 input_map { key: "IN" value: "a" } output_map { key: "OUT" value: "OUT" } }
] }"""


@pytest.fixture(scope="session")
def recorded(shared_data):
    return shared_data / "triton/pipelines"


@pytest.fixture(scope="session")
def pipeline_options(recorded, tmp_path_factory):
    """The recorded repository with its timings, and some models of our own.

    `narrow` and those named `endless` outlast any test. `fails_later` gives a few responses, then fills a queue.
    """
    overlay = write_overlay(recorded, tmp_path_factory.mktemp("overlay"))
    (overlay / "narrow/npu.toml").write_text(f"latency_ms = {ENDLESS_MS}\n")
    own = tmp_path_factory.mktemp("own")
    write_model(own, "endless", MANY, latency_ms=ENDLESS_MS)
    write_model(own, "endless_talker", DECOUPLED + MANY, latency_ms=ENDLESS_MS)
    write_model(own, "torrent", DECOUPLED, dims=(-1,), latency_ms=0.001)
    write_model(own, "chatter", DECOUPLED, dims=(-1,), latency_ms=100)
    write_model(
        own, "no_room", "dynamic_batching { default_queue_policy { max_queue_size: 1 } }", latency_ms=2
    )
    write_model(own, "patient_sequence", "sequence_batching { max_sequence_idle_microseconds: 100000000000 }")
    (own / "fails_later/1").mkdir(parents=True)
    (own / "fails_later/config.pbtxt").write_text(FAILS_LATER)
    return recorded / "repository", "--model-repository", own, "--overlay", overlay


@pytest.fixture(scope="session")
def as_triton(pipeline_options):
    with serving(*pipeline_options, "--policy=triton", "--speed=10") as http:
        yield http


class Stream:
    """An open tritonclient stream, whose responses and errors are read in order."""

    def __init__(self, client, headers):
        self.client = client
        self._received = queue.Queue()
        client.start_stream(lambda result, error: self._received.put(error or result), headers=headers)

    def send(self, model, inputs, request_id="", **options):
        self.client.async_stream_infer(model, inputs, request_id=request_id, **options)

    def next(self):
        """The next response's message, or the next error."""
        received = self._received.get(timeout=20)
        return received if isinstance(received, Exception) else received.get_response()

    def rest(self):
        """Closes the client's side, and returns all that follows."""
        self.client.stop_stream()
        return [self.next() for _ in range(self._received.qsize())]


@pytest.fixture
def open_stream():
    with contextlib.ExitStack() as stack:

        def opened(http, headers=None):
            client = stack.enter_context(triton.InferenceServerClient(http.server.grpc_address))
            stack.callback(client.stop_stream, cancel_requests=True)
            return Stream(client, headers)

        yield opened


@pytest.fixture
def stream(as_triton, open_stream):
    return open_stream(as_triton)
