import signal

import pytest

from loadgen import TraceOptions, read_trace


@pytest.fixture
def trace_of(tmp_path):
    def trace_of(text, **options):
        path = tmp_path / "trace.csv"
        path.write_text(text)
        return read_trace(path, TraceOptions(**options))

    return trace_of


@pytest.fixture
def signals_not_ignored():
    """A background shell job ignores SIGINT, and nohup ignores SIGHUP. Children would inherit that.

    With these handlers, the test's own process hears both, and its children start with both at their default.
    """
    usual = {signal.SIGINT: signal.default_int_handler, signal.SIGHUP: signal.SIG_DFL}
    before = {number: signal.signal(number, handler) for number, handler in usual.items()}
    yield
    for number, handler in before.items():
        signal.signal(number, handler)
