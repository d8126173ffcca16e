"""A file in a request, as multipart `file` or as the raw body, streamed to disk."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

from python_multipart import MultipartParser
from python_multipart.exceptions import FormParserError
from python_multipart.multipart import parse_options_header
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request

from app.errors import InvalidError, MalformedError
from app.isolation.readers import Readers
from app.scratch import scratch_folder
from app.web.bodies import limited_chunks, too_large
from app.web.context import services_of
from app.web.query import add_field, query_fields

FORM_BYTES = 2**18  # all of a form but its file
WRITE_BYTES = 2**20
_BINARY = {"type": "string", "format": "binary"}
FILE_BODIES: dict[str, dict[str, Any]] = {
    "multipart/form-data": {
        "schema": {"type": "object", "properties": {"file": _BINARY}, "required": ["file"]}
    },
    "application/octet-stream": {"schema": _BINARY},
}
FILE_DOCUMENTATION = {"requestBody": {"required": True, "content": FILE_BODIES}}


@dataclass
class Upload:
    path: Path
    filename: str | None = None
    fields: dict[str, str] = field(default_factory=dict)  # of the query, then of the form


@asynccontextmanager
async def received(request: Request) -> AsyncIterator[Upload]:
    kind, parameters = parse_options_header(request.headers.get("content-type"))
    limit = services_of(request).config.max_upload_bytes
    if len(request.headers.get("content-length", "")) > 6:  # a megabyte, which needs a child
        await run_in_threadpool(services_of(request)[Readers].warm_up)
    with scratch_folder() as folder:
        upload = Upload(folder / "upload", fields=query_fields(request))
        with upload.path.open("wb") as file:
            is_form = kind == b"multipart/form-data"
            form = _Form(upload, file, parameters.get(b"boundary", b"")) if is_form else None
            write, waiting = form.write if form else file.write, bytearray()
            async for chunk in limited_chunks(request, "max_upload_bytes", FORM_BYTES * is_form):
                waiting += chunk
                if len(waiting) >= WRITE_BYTES:
                    await run_in_threadpool(write, bytes(waiting))
                    waiting.clear()
            await run_in_threadpool(write, bytes(waiting))
            if file.tell() > limit:
                raise too_large(limit, "max_upload_bytes")
            if form:
                form.finish()
        yield upload


def _malformed() -> MalformedError:
    return MalformedError(
        "invalid_form", "The multipart form is cut off, malformed or oversized. Send it again."
    )


class _Form:
    def __init__(self, upload: Upload, file: BinaryIO, boundary: bytes) -> None:
        self.upload, self.file = upload, file
        self.headers, self.value, self.name = bytearray(), bytearray(), ""
        self.files, self.held, self.ended = 0, 0, False
        if not 0 < len(boundary) <= 200:
            raise _malformed()
        self.parser = MultipartParser(
            boundary,
            {
                "on_header_field": self._on_header,
                "on_header_value": self._on_header,
                "on_header_end": lambda: self.headers.extend(b"\n"),
                "on_headers_finished": self._on_headers_finished,
                "on_part_data": self._on_data,
                "on_part_end": self._on_part_end,
                "on_end": lambda: setattr(self, "ended", True),
            },
        )

    def write(self, data: bytes) -> int:
        try:
            return self.parser.write(data)
        except FormParserError:
            raise _malformed() from None

    def finish(self) -> None:
        if not self.ended:
            raise _malformed()
        if self.files != 1:
            raise InvalidError(
                "invalid_request",
                "The form needs exactly one field named 'file', as in: curl -F file=@table.csv",
            )

    def _hold(self, buffer: bytearray, data: bytes) -> None:
        self.held += len(data)
        if self.held > FORM_BYTES:
            self.ended = True
            self.finish()  # most likely the file, under another name
            raise _malformed()
        buffer += data

    def _on_header(self, data: bytes, start: int, end: int) -> None:
        self._hold(self.headers, data[start:end])

    def _on_headers_finished(self) -> None:
        heading = b"content-disposition"
        lines = [line for line in self.headers.split(b"\n") if line.lower().startswith(heading)]
        parameters = parse_options_header(bytes(lines[0][len(heading) :]) if lines else None)[1]
        self.headers.clear()
        self.name = parameters.get(b"name", b"").decode(errors="replace")
        if self.name == "file":
            self.files += 1
            self.upload.filename = parameters.get(b"filename", b"").decode(errors="replace")

    def _on_data(self, data: bytes, start: int, end: int) -> None:
        if self.name == "file":
            self.file.write(data[start:end])
        else:
            self._hold(self.value, data[start:end])

    def _on_part_end(self) -> None:
        if self.name != "file" and self.value:  # a browser sends its empty inputs too
            add_field(self.upload.fields, self.name, self.value.decode(errors="replace"))
        self.value.clear()
