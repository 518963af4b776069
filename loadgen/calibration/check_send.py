"""Sends a trace to the real server, and times each request from the moment that it really left."""

from dataclasses import replace

import httpx
import numpy as np

from loadgen.calibration.check_figures import Outcomes
from loadgen.calibration.check_requests import Requests
from loadgen.records.record import lag_p99_ms
from loadgen.records.statuses import STATUS_CODES, Errors
from loadgen.remote.descriptors import raise_open_file_limit
from loadgen.remote.sender import Reply, Sender
from loadgen.remote.server import says_stopping
from loadgen.traces.trace import Trace
from npu_sim.errors import PremaError
from npu_sim.parts import NO_VALUE

MOST_UNANSWERED = 512
MOST_ERRORS = 20
REPLY_WAIT_S = 60


def measure(trace: Trace, requests: Requests) -> tuple[Outcomes, list[str]]:
    """What became of the requests that were sent, in a trace of the times at which they left; and any warnings.

    Sending ends early if the server falls far behind or keeps failing.
    """
    return _Measurement(trace, requests).run()


class _Measurement:
    def __init__(self, trace: Trace, requests: Requests) -> None:
        self._trace = trace
        self._requests = requests
        self._sender = Sender(self._request, self._on_reply, None, REPLY_WAIT_S)
        self._status = np.full(len(trace), STATUS_CODES["unsent"])
        self._lag_ns = np.full(len(trace), NO_VALUE)
        self._latency_ns = np.full(len(trace), NO_VALUE)
        self._errors = Errors()
        self._error_count = self._unanswered = 0
        self._stopped_because = ""

    def run(self) -> tuple[Outcomes, list[str]]:
        raise_open_file_limit()
        self._sender.run(self._trace.arrival_ns.tolist())
        if self._sender.interrupted:
            raise KeyboardInterrupt
        left_ns = self._trace.arrival_ns + self._lag_ns
        sent = np.flatnonzero(self._status != STATUS_CODES["unsent"])
        sent = sent[np.argsort(left_ns[sent], kind="stable")]
        warnings = self._errors.warnings()
        if self._error_count == len(sent):
            raise PremaError(f"Every request failed. {' '.join(warnings)}")
        if len(sent) < len(self._trace):
            warnings.append(
                f"Sending stopped after {len(sent):,} of {len(self._trace):,} requests: {self._stopped_because}."
            )
        p99_ms = lag_p99_ms(self._lag_ns)
        if p99_ms:
            warnings.append(
                f"The check's own sending lagged: 1% of requests left {p99_ms:,.0f} ms late or more. The twin got "
                "the real times, but a busy client also reads replies late, which adds to what is measured."
            )
        trace = replace(self._trace, arrival_ns=left_ns).take(sent)
        return Outcomes(trace, self._status[sent], self._latency_ns[sent]), warnings

    def _request(self, row: int) -> httpx.Request:
        self._unanswered += 1
        if self._unanswered >= MOST_UNANSWERED:
            self._stop(f"the server fell {MOST_UNANSWERED} requests behind")
        return self._requests.build(
            self._trace.model_names[self._trace.model[row]], int(self._trace.level[row])
        )

    def _on_reply(self, row: int, reply: Reply) -> None:
        self._unanswered -= 1
        self._lag_ns[row], self._latency_ns[row] = reply.sent_ns, reply.ended_ns - reply.sent_ns
        self._status[row] = STATUS_CODES[self._judge(reply)]

    def _judge(self, reply: Reply) -> str:
        if reply.response is None:
            # Its text may hold the URL, and so a secret.
            return self._fail(f"no reply ({type(reply.failure).__name__})")
        code = reply.response.status_code
        if code == 200:
            return "ok"
        message = self._requests.server.error_text(reply.response.content)
        if code in (429, 503) and not says_stopping(message):
            return "rejected"
        return self._fail(f"{code} {message}")

    def _fail(self, reason: str) -> str:
        self._errors.add(reason)
        self._error_count += 1
        if self._error_count >= MOST_ERRORS:
            self._stop(f"{MOST_ERRORS} had failed")
        return "error"

    def _stop(self, reason: str) -> None:
        self._stopped_because = self._stopped_because or reason
        self._sender.stop_sending()
