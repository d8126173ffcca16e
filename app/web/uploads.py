"""A file in a request, as multipart `file` or as the raw body, streamed to disk."""

import io
import shutil
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

from starlette.concurrency import run_in_threadpool
from starlette.datastructures import Headers, UploadFile
from starlette.formparsers import MultiPartException, MultiPartParser
from starlette.requests import Request

from app.errors import InvalidError, MalformedError
from app.isolation.readers import Readers
from app.scratch import scratch_folder
from app.web.bodies import limited_chunks, too_large
from app.web.context import services_of
from app.web.query import add_field, query_fields

FORM_BYTES = 2**18  # for what a form holds beside its file
MOST_FIELDS = 100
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
    services = services_of(request)
    if len(request.headers.get("content-length", "")) > 6:  # a megabyte, which needs a child
        await run_in_threadpool(services[Readers].warm_up)
    is_form = request.headers.get("content-type", "").lower().startswith("multipart/form-data")
    chunks = limited_chunks(request, "max_upload_bytes", FORM_BYTES * is_form)
    with scratch_folder() as folder:
        upload = Upload(folder / "upload", fields=query_fields(request))
        with upload.path.open("wb") as file:
            if is_form:
                await _read_form(_FormParser(request.headers, chunks), upload, file)
            else:
                async for chunk in chunks:
                    await run_in_threadpool(file.write, chunk)
            if file.tell() > (limit := services.config.max_upload_bytes):
                raise too_large(limit, "max_upload_bytes")
        yield upload


class _FormParser(MultiPartParser):
    """Starlette's, which would take a form that is cut off for a whole one."""

    has_ended = False

    def __init__(self, headers: Headers, chunks: AsyncGenerator[bytes, None]) -> None:
        super().__init__(
            headers, chunks, max_files=MOST_FIELDS, max_fields=MOST_FIELDS, max_part_size=FORM_BYTES
        )

    def on_end(self) -> None:
        self.has_ended = True


async def _read_form(parser: _FormParser, upload: Upload, file: BinaryIO) -> None:
    try:
        form = await parser.parse()
    except MultiPartException as error:
        raise _malformed(f"{error.message} Send a table as a file with a name.") from None
    try:
        if not parser.has_ended:
            raise _malformed("It is cut off. Send it again.")
        tables = form.getlist("file")
        if len(tables) != 1:
            raise InvalidError(
                "invalid_request",
                "The form needs exactly one field named 'file', as in: curl -F file=@table.csv",
            )
        upload.filename = getattr(tables[0], "filename", None)
        await run_in_threadpool(shutil.copyfileobj, _content(tables[0]), file)
        for name, value in form.multi_items():
            # Some clients send each option as a file, and a browser sends its empty inputs too.
            if name != "file" and (text := _content(value).read(FORM_BYTES)):
                add_field(upload.fields, name, text.decode(errors="replace"))
    finally:
        await form.close()


def _content(part: UploadFile | str) -> BinaryIO:
    return io.BytesIO(part.encode()) if isinstance(part, str) else part.file


def _malformed(reason: str) -> MalformedError:
    return MalformedError("invalid_form", f"The multipart form cannot be read. {reason}")
