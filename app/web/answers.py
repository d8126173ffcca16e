"""Answers that skip FastAPI's validation, for arrays that may be large."""

import re
from collections.abc import Iterator, Mapping
from typing import IO, Any
from urllib.parse import quote

import numpy as np
import orjson
from starlette.requests import Request
from starlette.responses import Response, StreamingResponse

from app.web.context import header

VALUES_AT_ONCE = 50_000


def as_json(value: Any) -> bytes:
    """NaN and infinities come out as null."""
    return orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_UTC_Z)


def json_answer(value: Any, headers: Mapping[str, str] | None = None) -> Response:
    return Response(as_json(value), headers=headers, media_type="application/json")


def prefers(request: Request, media_type: str, *, to: str) -> bool:
    """By the header Accept. On a tie, the one that is named first wins."""
    if media_type not in (accept := header(request, b"accept").lower()):
        return False
    qualities: dict[str, float] = {}
    for entry in accept.replace(" ", "").split(",")[:50]:
        name, quality = entry.partition(";")[0], re.search(r";q=([01](?:\.[0-9]{0,3})?)", entry)
        if name in (media_type, to):
            qualities[name] = float(quality[1]) if quality else 1.0
    best = max(qualities, key=qualities.__getitem__, default=to)
    return best == media_type and qualities[best] > 0


def streamed_json(value: dict[str, Any]) -> StreamingResponse:
    return StreamingResponse(_pieces(value), media_type="application/json")


def _pieces(value: Any) -> Iterator[bytes]:
    if isinstance(value, dict) and value:
        for position, (name, member) in enumerate(value.items()):
            yield (b"," if position else b"{") + as_json(name) + b":"
            yield from _pieces(member)
        yield b"}"
    elif isinstance(value, np.ndarray) and value.size > 1:
        step = max(VALUES_AT_ONCE * len(value) // value.size, 1)
        for start in range(0, len(value), step):
            block = np.ascontiguousarray(value[start : start + step])
            yield (b"," if start else b"[") + as_json(block)[1:-1]
        yield b"]"
    else:
        yield as_json(value.tolist() if isinstance(value, np.ndarray) else value)


def file_pieces(file: IO[bytes]) -> Iterator[bytes]:
    with file:
        file.seek(0)
        yield from iter(lambda: file.read(2**20), b"")


def download(pieces: Iterator[bytes], media_type: str, filename: str) -> StreamingResponse:
    escaped = quote(filename, safe="")
    named = f'filename="{filename}"' if escaped == filename else f"filename*=utf-8''{escaped}"
    return StreamingResponse(
        pieces, media_type=media_type, headers={"Content-Disposition": f"attachment; {named}"}
    )


def binary_answers(*media_types: str) -> dict[int | str, dict[str, Any]]:
    """`responses` for a route that answers with a file."""
    return {200: {"content": {media_type: {} for media_type in media_types}}}
