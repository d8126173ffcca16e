"""Request bodies, read within their limits, and their OpenAPI descriptions."""

import gzip
import io
import zlib
from collections import deque
from collections.abc import AsyncGenerator, Callable
from contextlib import suppress
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from starlette.requests import ClientDisconnect, Request
from starlette.types import Message

from app.config import Config
from app.errors import MalformedError, TooLargeError, quoted
from app.json_text import SMALL_BYTES, Bound, JsonLimits, parse_json
from app.web.body_memory import BODY_MEMORY
from app.web.capacity import LARGE_REQUESTS, PREDICTIONS
from app.web.context import header, services_of
from app.web.problems import invalid_fields
from app.web.query import query_fields

Fields = TypeVar("Fields", bound=BaseModel)
Result = TypeVar("Result")

GZIP_MARK = b"\x1f\x8b"
PEEK_BYTES = 256
LARGE_BODY_BYTES = 2**20
FEW_KEYS = 25_000
DOCUMENTED_BODIES: list[type[BaseModel]] = []


async def limited_chunks(
    request: Request, setting: str, slack: int = 0
) -> AsyncGenerator[bytes, None]:
    """The body as it arrives, refused as soon as it is known to pass the limit in `setting`."""
    limit: int = getattr(services_of(request).config, setting)
    declared, size, more = header(request, b"content-length"), 0, True
    if declared.isdecimal() and int(declared) > limit + slack:
        raise too_large(limit, setting)
    while more:
        if (message := await request.receive())["type"] == "http.disconnect":
            raise ClientDisconnect
        chunk, more = message.get("body", b""), message.get("more_body", False)
        if (size := size + len(chunk)) > limit + slack:
            raise too_large(limit, setting)
        yield chunk


def too_large(limit: int, setting: str) -> TooLargeError:
    remedy = "Compress it with gzip" if setting == "max_upload_bytes" else "Send less at a time"
    return TooLargeError("The body's size in bytes", limit, setting, remedy)


async def read_body(request: Request) -> bytes:
    """The whole body, unpacked, within the memory that all requests' bodies share."""
    config = services_of(request).config
    chunks, size = [], 0
    async for chunk in limited_chunks(request, "max_json_bytes"):
        chunks.append(chunk)
        size += len(chunk)
        BODY_MEMORY.hold(size, most=config.max_buffered_bytes)
    body = b"".join(chunks)
    encoding = header(request, b"content-encoding") or "identity"
    if encoding != "identity":
        body = await _unpacked(body, encoding, config.max_json_bytes)
        BODY_MEMORY.hold(len(body), most=config.max_buffered_bytes)
    return body


async def _unpacked(body: bytes, encoding: str, limit: int) -> bytes:
    if len(body) < LARGE_BODY_BYTES:
        with suppress(TooLargeError):  # a small body does not queue behind large ones
            return await PREDICTIONS.run(_inflated, body, encoding, min(limit, LARGE_BODY_BYTES))
    return await LARGE_REQUESTS.run(_inflated, body, encoding, limit)


def _inflated(body: bytes, encoding: str, limit: int) -> bytes:
    try:
        plain = _gunzipped(body, limit) if body.startswith(GZIP_MARK) else _deflated(body, limit)
    except (EOFError, OSError, zlib.error):
        raise MalformedError(
            "invalid_encoding",
            f"Cannot unpack this {quoted(encoding)} body. Send it whole, in gzip or deflate.",
        ) from None
    if len(plain) > limit:
        raise too_large(limit, "max_json_bytes")
    return plain


def _gunzipped(body: bytes, limit: int) -> bytes:
    """All its members, up to one byte past the limit."""
    return gzip.GzipFile(fileobj=io.BytesIO(body)).read(limit + 1)


def _deflated(body: bytes, limit: int) -> bytes:
    unpacker = zlib.decompressobj()
    plain = unpacker.decompress(body, limit + 1)
    if len(plain) <= limit and (unpacker.unused_data or not unpacker.eof):
        raise zlib.error("the stream and the body end in different places")
    return plain


def validated(fields: type[Fields], values: Any) -> Fields:
    try:
        return fields.model_validate(values)
    except ValidationError as error:
        raise invalid_fields(error.errors(include_url=False, include_context=False)[:50]) from None


async def by_size(size: int, work: Callable[[], Result]) -> Result:
    """Work on a body of so many bytes: at once if that is quicker than a change of thread."""
    if size < SMALL_BYTES:
        return work()
    return await (PREDICTIONS if size < LARGE_BODY_BYTES else LARGE_REQUESTS).run(work)


def parse_body(body: bytes, config: Config, *, has_rows: bool) -> Any:
    limits = None if len(body) < SMALL_BYTES else _limits(config, has_rows=has_rows)
    return parse_json(body, config.max_json_depth, limits)


def _limits(config: Config, *, has_rows: bool) -> JsonLimits:
    def bound(what: str, most: int, setting: str, remedy: str, slack: int = 0) -> Bound:
        return Bound(most + slack, TooLargeError(f"The number of {what}", most, setting, remedy))

    few = max(FEW_KEYS, 10 * config.max_columns)
    keys = bound("keys in an object", few, "max_columns", "Send only what is needed")
    if not has_rows:
        fields = bound("values in the JSON", few, "max_columns", "Send only what is needed")
        return JsonLimits(fields, fields, keys)
    # The exact count of rows follows. Beside them, the top may hold a row's or a tensor's list.
    remedy = "Use POST /scorings, send fewer at a time"
    return JsonLimits(
        bound("values in the JSON", config.max_json_values, "max_json_values", remedy),
        bound("rows", config.max_predict_rows, "max_predict_rows", remedy, config.max_columns),
        keys,
    )


async def read_fields(request: Request, fields: type[Fields], *, has_rows: bool = False) -> Fields:
    """A JSON body, whatever its Content-Type says: `curl -d` labels it as a form.

    Beside rows, the query's parameters are fields too, unless the body has them.
    """
    body, config = await read_body(request), services_of(request).config

    def parse() -> Fields:
        values = parse_body(body, config, has_rows=has_rows)
        if has_rows and request.scope["query_string"] and isinstance(values, dict):
            values = query_fields(request) | values
        return validated(fields, values)

    return await by_size(len(body), parse)


async def peeked(request: Request) -> tuple[bytes, Request]:
    """The start of the body, and a request from which all of it can still be read."""
    early: deque[Message] = deque()
    while not early or (early[-1].get("more_body") and len(_joined(early)) < PEEK_BYTES):
        early.append(await request.receive())

    async def receive() -> Message:
        return early.popleft() if early else await request.receive()

    start = _joined(early)[:PEEK_BYTES].removeprefix(b"\xef\xbb\xbf")
    return start, Request(request.scope, receive)


def _joined(messages: deque[Message]) -> bytes:
    return b"".join(message.get("body", b"") for message in messages)


def labelled_json(request: Request) -> bool:
    return request.headers.get("content-type", "").partition(";")[0].strip() == "application/json"


def documented(fields: type[BaseModel], **other_types: dict[str, Any]) -> dict[str, Any]:
    """`openapi_extra` for a route that reads its JSON body itself."""
    DOCUMENTED_BODIES.append(fields)
    schema = {"$ref": f"#/components/schemas/{fields.__name__}"}
    content = {"application/json": {"schema": schema}, **other_types}
    return {"requestBody": {"required": True, "content": content}}


def documented_query(fields: type[BaseModel]) -> dict[str, Any]:
    """`openapi_extra` for options that a route takes from the query or from a form."""
    parameters = []
    for name, schema in fields.model_json_schema()["properties"].items():
        given = next(iter(schema.get("anyOf", [schema])))
        if given.get("type") in ("object", "array"):
            given = {"type": "string"}
        described = {"description": schema.get("description", ""), "schema": given}
        parameters.append({"name": name, "in": "query", **described})
    return {"parameters": parameters}
