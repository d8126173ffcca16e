"""Parses JSON from users, within a limit on its nesting."""

from typing import Any

import numpy as np
from pydantic_core import from_json

from app.errors import InvalidError, MalformedError

_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))


def parse_json(text: bytes, max_depth: int) -> Any:
    """NaN and Infinity are read, because Python writes them; callers decide what they mean."""
    if text.count(b"[") + text.count(b"{") > max_depth and _depth(text) > max_depth:
        raise InvalidError(
            "too_deep",
            f"The JSON is nested more than {max_depth} levels deep. Flatten it, or raise "
            "IBR_MAX_JSON_DEPTH.",
        )
    try:
        return from_json(text.removeprefix(b"\xef\xbb\xbf"))
    except ValueError as error:
        raise MalformedError(
            "invalid_json", f"This is not valid JSON: {error}. Check that it is whole, and UTF-8."
        ) from None


def _depth(text: bytes) -> int:
    unescaped = text.replace(b"\\\\", b"").replace(b'\\"', b"") if b"\\" in text else text
    marks = np.frombuffer(unescaped.translate(None, _NOT_STRUCTURE), np.uint8)
    is_quote = marks == ord('"')
    brackets = marks[~(np.logical_xor.accumulate(is_quote) | is_quote)]
    opens = (brackets == ord("[")) | (brackets == ord("{"))
    return int(np.cumsum(2 * opens.astype(np.int8) - 1, dtype=np.int32).max(initial=0))
