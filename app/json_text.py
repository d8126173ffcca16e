"""Parses JSON from users. Its shape is checked against the limits before any object is built.

The parser is pydantic's. Like orjson and the standard library's, it has no limit on values, and it
holds the interpreter until it is done. The largest body would stall every other request for over
a second, so it is given a piece at a time.
"""

import re
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic_core import from_json

from app.errors import InvalidError, MalformedError, TooLargeError

SMALL_BYTES = 2**14
# The parser holds the interpreter, so it gets this much at a time: some milliseconds' worth.
PIECE_BYTES = 2**18
_QUOTE, _OPEN, _CLOSE, _COMMA, _COLON = range(1, 6)
_SIGNS = {b'"': _QUOTE, b"[{": _OPEN, b"]}": _CLOSE, b",": _COMMA, b":": _COLON}
_KINDS = bytes(next((k for signs, k in _SIGNS.items() if byte in signs), 0) for byte in range(256))
_SPACE = re.compile(rb"[ \t\r\n]*+")
_KEY = re.compile(rb'[ \t\r\n]*+("(?:[^"\\]++|\\.)*+")[ \t\r\n]*+:')


@dataclass(frozen=True)
class Bound:
    most: int
    refusal: TooLargeError

    def check(self, count: int) -> None:
        if count > self.most:
            raise self.refusal


@dataclass(frozen=True)
class JsonLimits:
    values: Bound  # in all. A key counts as one too, and a list or an object as two
    rows: Bound  # in the lists directly under the top, together
    keys: Bound  # in one object


def parse_json(text: bytes, max_depth: int, limits: JsonLimits | None = None) -> Any:
    """NaN and Infinity are read, because Python writes them; callers decide what they mean."""
    text = text.removeprefix(b"\xef\xbb\xbf")
    try:
        if len(text) < SMALL_BYTES and text.count(b"[") + text.count(b"{") <= max_depth:
            return from_json(text)
        return _Outline(text, max_depth, limits).parsed(0, len(text), 1)
    except ValueError as error:
        raise MalformedError(
            "invalid_json", f"This is not valid JSON: {error}. Check that it is whole, and UTF-8."
        ) from None


class _Outline:
    """Where a text's commas are, and how deep."""

    def __init__(self, text: bytes, max_depth: int, limits: JsonLimits | None) -> None:
        self.text, self.limits = text, limits
        places, levels = [], []
        quoted, escaped, depth, values, rows = False, False, 0, 0, 0
        for start in range(0, len(text), PIECE_BYTES):
            piece = b" " * escaped + text[start + escaped : start + PIECE_BYTES]
            if b"\\" in piece:
                piece = piece.replace(b"\\\\", b"  ").replace(b'\\"', b"  ")
            escaped = piece.endswith(b"\\")
            kinds = np.frombuffer(piece.translate(_KINDS), np.uint8)
            kinds = kinds[at := np.flatnonzero(kinds != 0)]
            if not len(at):
                continue
            inside = np.logical_xor.accumulate(kinds == _QUOTE) ^ quoted
            quoted, is_sign = bool(inside[-1]), ~inside & (kinds != _QUOTE)
            kinds, at = kinds[is_sign], at[is_sign]
            steps = (kinds == _OPEN).astype(np.int8) - (kinds == _CLOSE)
            level = depth + np.cumsum(steps, dtype=np.int32)
            if level.max(initial=0) > max_depth:
                raise _too_deep(max_depth)
            depth += int(steps.sum())
            if limits is not None:
                limits.rows.check(rows := rows + int(((kinds == _COMMA) & (level == 2)).sum()))
                limits.values.check(values := values + len(kinds))
            places.append((start + at[kinds == _COMMA]).astype(np.min_scalar_type(len(text))))
            levels.append(level[kinds == _COMMA].clip(0).astype(np.uint8))
        self.commas: NDArray[Any] = np.concatenate(places or [[]])
        self.levels: NDArray[Any] = np.concatenate(levels or [[]])

    def parsed(self, start: int, stop: int, level: int) -> Any:
        """The value between these places. If it is a list or an object, its commas have `level`."""
        if stop - start > PIECE_BYTES:
            first, last = self._after_space(start, stop), stop
            while last > first and not (
                tail := self.text[max(last - 4096, first) : last].rstrip(b" \t\r\n")
            ):
                last -= 4096
            if last > first and (brackets := self.text[first : first + 1] + tail[-1:]) in (
                b"[]",
                b"{}",
            ):
                return self._container(
                    first, max(last - 4096, first) + len(tail) - 1, level, brackets
                )
        return self._piece(start, stop)

    def _after_space(self, start: int, stop: int) -> int:
        found = _SPACE.match(self.text, start, stop)
        return found.end() if found else start

    def _container(self, first: int, last: int, level: int, brackets: bytes) -> Any:
        within = slice(*np.searchsorted(self.commas, np.array([first, last], self.commas.dtype)))
        own = self.commas[within][self.levels[within] == level]
        is_object = brackets == b"{}"
        if is_object and self.limits is not None:
            self.limits.keys.check(len(own))
        edges = np.concatenate([[first], own, [last]])
        # Cuts on both sides of each mark leave a large member in a piece of its own.
        marked = np.searchsorted(edges, np.arange(first, last, PIECE_BYTES // 2), side="right")
        whole: Any = {} if is_object else []
        for left, right in pairwise(
            sorted({*marked.tolist(), *(marked - 1).tolist(), len(own) + 1})
        ):
            start, stop = int(edges[left]) + 1, int(edges[right])
            if stop - start <= PIECE_BYTES:
                members = self._piece(start, stop, brackets)
            else:
                members = self._large_member(start, stop, level, brackets)
            if len(own) and not members:
                raise ValueError(f"a value is missing at byte {start:,}")
            (whole.update if is_object else whole.extend)(members)
        return whole

    def _large_member(self, start: int, stop: int, level: int, brackets: bytes) -> Any:
        key = _KEY.match(self.text, start, stop)
        if brackets == b"{}" and key:
            return {from_json(key[1]): self.parsed(key.end(), stop, level + 1)}
        if brackets == b"[]" and self._after_space(start, stop) < stop:
            return [self.parsed(start, stop, level + 1)]
        return self._piece(start, stop, brackets)

    def _piece(self, start: int, stop: int, brackets: bytes = b"") -> Any:
        try:
            return from_json(brackets[:1] + self.text[start:stop] + brackets[1:])
        except ValueError as error:
            raise ValueError(f"{error}, counted from byte {start:,}" if start else error) from None


def _too_deep(max_depth: int) -> InvalidError:
    return InvalidError(
        "too_deep",
        f"The JSON is nested more than {max_depth} levels deep. Flatten it, or raise "
        "IBR_MAX_JSON_DEPTH.",
    )
