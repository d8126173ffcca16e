"""Reads a client's HTTP/1.1 within bounds, and writes each request out again in a plain form.

No option of uvicorn does this. Its fast parser holds a head or trailers of any size, and loses the
body of a request that offers HTTP/2, as Java's first does. Its other parser, h11, has neither
fault, but takes longer over a request than a prediction does.
"""

from collections.abc import Callable

import httptools

from app.errors import HeadersTooLargeError, MalformedError, ServiceError

# For a head, for trailers, and for whatever else comes between two bytes of a body. It leaves
# room for a query that names every column of a wide table.
MOST_FRAMING_BYTES = 2**18
# An empty header takes four bytes to send and some 150 to hold, so their number is limited too.
MOST_HEADERS = 1000


class Framing:
    """It passes on no offer of another protocol, no extension of a chunk and no trailer."""

    def __init__(self, on_head: Callable[[bytes], None], on_rest: Callable[[bytes], None]) -> None:
        self.is_between_requests = True
        self.is_in_body = False
        self._on_head = on_head
        self._on_rest = on_rest
        self._parser = httptools.HttpRequestParser(self)
        self._framing_bytes = 0

    def feed(self, data: bytes) -> None:
        """Raises a `ServiceError` for what must be refused."""
        self._framing_bytes += len(data)
        try:
            while data:
                data = self._parse(data)
        except httptools.HttpParserError as error:
            if isinstance(error.__context__, ServiceError):  # from one of the callbacks below
                raise error.__context__ from None
            raise _not_http() from None
        if self._framing_bytes > MOST_FRAMING_BYTES:
            raise _too_many_headers()

    def _parse(self, data: bytes) -> bytes:
        """Gives what must be parsed again, since the parser takes any offer as accepted."""
        try:
            self._parser.feed_data(data)
        except httptools.HttpParserUpgrade as offer:
            (end_of_head,) = offer.args
            head = self._head()
            self._parser = httptools.HttpRequestParser(self)
            return head + data[end_of_head:]
        return b""

    def _head(self) -> bytes:
        method, version = self._parser.get_method(), self._parser.get_http_version().encode()
        head = b"%b %b HTTP/%b\r\n%b\r\n" % (method, self._url, version, b"".join(self._headers))
        if len(head) > MOST_FRAMING_BYTES:
            raise _too_many_headers()
        if method == b"CONNECT":
            raise _not_http()
        return head

    # The parser calls the rest.

    def on_message_begin(self) -> None:
        self.is_between_requests = self._is_chunked = False
        self._url = b""
        self._headers: list[bytes] = []

    def on_url(self, piece: bytes) -> None:
        self._url += piece

    def on_header(self, name: bytes, value: bytes) -> None:
        name = name.lower()
        self._is_chunked |= name == b"transfer-encoding" and not self.is_in_body
        if name != b"upgrade":
            self._headers.append(b"%b: %b\r\n" % (name, value))
        if len(self._headers) > MOST_HEADERS:
            raise _too_many_headers()

    def on_headers_complete(self) -> None:
        if not self._parser.should_upgrade():
            self._on_head(self._head())
            self.is_in_body = True
            self._framing_bytes = 0

    def on_body(self, piece: bytes) -> None:
        self._framing_bytes = 0
        self._on_rest(b"%x\r\n%b\r\n" % (len(piece), piece) if self._is_chunked else piece)

    def on_message_complete(self) -> None:
        if self.is_in_body and self._is_chunked:
            self._on_rest(b"0\r\n\r\n")
        self.is_between_requests = True
        self.is_in_body = False
        self._framing_bytes = 0


def _not_http() -> MalformedError:
    return MalformedError(
        "invalid_http",
        "The request is not valid HTTP/1.1. Send that, with no TLS, HTTP/2 or CONNECT.",
    )


def _too_many_headers() -> HeadersTooLargeError:
    return HeadersTooLargeError(
        "headers_too_large",
        f"The request's headers or trailers are over {MOST_FRAMING_BYTES:,} bytes or "
        f"{MOST_HEADERS:,} lines. Send less.",
    )
