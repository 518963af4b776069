"""One connection that times its requests.

It uses `http.client`, because httpx's own time for a request is several times a fast server's overhead.
"""

import http.client
import time
from typing import NamedTuple
from urllib.parse import quote, urlsplit

from loadgen.calibration.bodies import Body
from loadgen.remote.server import Server, model_path
from npu_sim.errors import PremaError

_TIMEOUT_S = 60


class Reply(NamedTuple):
    """A reply, whose content starts with `json_bytes` of JSON."""

    status: int
    content: bytes
    json_bytes: int
    round_trip_ms: float


class Connection:
    """A kept-alive connection to a server, for one thread. Every request has the server's headers and query."""

    def __init__(self, server: Server) -> None:
        self.server = server
        parts = urlsplit(server.url)
        kind = http.client.HTTPSConnection if parts.scheme == "https" else http.client.HTTPConnection
        self._http = kind(parts.netloc, timeout=_TIMEOUT_S)
        self._prefix = parts.path

    def close(self) -> None:
        """Close the socket."""
        self._http.close()

    def infer(self, model: str, body: Body) -> Reply:
        """Send one infer request, and wait for its reply."""
        return self.send(f"{model_path(model)}/infer", body)

    def send(self, path: str, body: Body | None = None) -> Reply:
        """A POST of the body, or a GET if there is none."""
        try:
            try:
                return self._exchange(path, body)
            except ConnectionError:  # a server may close a connection that has been idle
                self.close()
                return self._exchange(path, body)
        except (OSError, http.client.HTTPException, ValueError) as error:
            self.close()
            problem = self.server.redact(str(error))
            raise PremaError(f"{self.server.url}{path} failed: {problem}. Check the server.") from None

    def _exchange(self, path: str, body: Body | None) -> Reply:
        content, headers = body or (None, {})
        target = quote(self._prefix + self.server.with_query(path), safe="%/?&=:+,;@!$'()*")
        start = time.perf_counter()
        self._http.request("POST" if body else "GET", target, content, self.server.headers | headers)
        response = self._http.getresponse()
        reply = response.read()
        round_trip_ms = (time.perf_counter() - start) * 1000
        json_bytes = int(response.getheader("Inference-Header-Content-Length") or len(reply))
        return Reply(response.status, reply, json_bytes, round_trip_ms)
