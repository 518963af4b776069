"""Declining a request to change protocol, so that it is answered over HTTP/1.1 like any other."""

import contextlib

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol


class UpgradeDecliningProtocol(HttpToolsProtocol):
    """uvicorn's HTTP/1.1, reading each request as if it had no Upgrade header.

    The parser takes whatever follows such a request's headers for the new protocol, and skips the body.
    So that first reading is dropped, and a new parser is given the same head without the header.
    """

    def data_received(self, data: bytes) -> None:
        """Parse `data`, reading any request to upgrade a second time without that header."""
        self._unset_keepalive_if_required()
        try:
            rest = self._parse(data)
            while rest is not None:
                if self.parser.get_method() == b"CONNECT":  # asks for a tunnel even without the header
                    self.send_400_response("CONNECT is not served")
                    return
                self._parse_head_again()
                rest = self._parse(rest)
        except httptools.HttpParserError as error:
            self.send_400_response(str(error))

    def on_headers_complete(self) -> None:
        """Start the request, unless this is the reading that is dropped."""
        if not self.parser.should_upgrade():
            super().on_headers_complete()

    def on_message_complete(self) -> None:
        """End the request's body, unless this is the reading that is dropped."""
        if not self.parser.should_upgrade():
            super().on_message_complete()

    def _parse(self, data: bytes | memoryview) -> memoryview | None:
        """None if it all was parsed; otherwise what follows the head of a request to upgrade."""
        try:
            self.parser.feed_data(data)
        except httptools.HttpParserUpgrade as upgrade:
            return memoryview(data)[upgrade.args[0] :]
        return None

    def _parse_head_again(self) -> None:
        version = self.parser.get_http_version().encode()
        lines = [b"%s %s HTTP/%s" % (self.parser.get_method(), self.url, version)]
        lines += [name + b": " + value for name, value in self.headers if name != b"upgrade"]
        # The old one is finished if the request also asked to close the connection.
        self.parser = httptools.HttpRequestParser(self)
        with contextlib.suppress(AttributeError):  # as uvicorn sets it; httptools has it from 0.6.3
            self.parser.set_dangerous_leniencies(lenient_data_after_close=True)
        self.parser.feed_data(b"\r\n".join([*lines, b"", b""]))
