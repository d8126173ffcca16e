"""Between a user's values and the engine's numbers. What cannot be encoded becomes NaN."""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
import polars as pl

from app.models.record import Encoding
from app.tables.dates import MOMENT, DateSpellings
from app.tables.missing import MARKS, MARKS_AMONG_VALUES
from app.tables.numbers import Spellings
from app.tables.table import DateOrder, DecimalMark, Spelling
from engine import Feature
from engine.service_api import Floats

MICROSECONDS_A_DAY = 86_400e6
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_PLAIN_NUMBER = re.compile(r"\s*[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?\s*")
_BOOLEAN_LEVELS = {"true": 1.0, "false": 0.0}


def as_engine_feature(encoding: Encoding) -> Feature:
    origin = None if encoding.origin is None else (encoding.origin - _EPOCH) / timedelta(days=1)
    return Feature(encoding.name, len(encoding.levels or ()), origin)


def is_gap(encoding: Encoding, value: Any) -> bool:
    """Whether a value that cannot be encoded says "missing", and is not simply wrong."""
    if not isinstance(value, str):
        return value is None or value != value
    text = value.strip()
    return text in MARKS or (encoding.levels is None and text.lower() in MARKS_AMONG_VALUES)


def encode_series(
    encoding: Encoding,
    values: pl.Series,
    decimal: DecimalMark | None = None,
    date_order: DateOrder | None = None,
) -> Floats:
    if encoding.type == "number" and values.dtype.is_numeric():
        return values.cast(pl.Float64).to_numpy()
    if encoding.type == "datetime" and values.dtype == MOMENT:
        return _days(encoding, values.cast(pl.Int64).to_numpy())
    distinct = values.drop_nulls().unique()
    codes = encode_values(encoding, distinct.to_list(), decimal, date_order)
    if not len(distinct):
        return np.full(len(values), np.nan)
    return values.replace_strict(distinct, codes, default=None, return_dtype=pl.Float64).to_numpy()


def encode_values(
    encoding: Encoding,
    values: Sequence[Any],
    decimal: DecimalMark | None = None,
    date_order: DateOrder | None = None,
) -> Floats:
    """Values as JSON has them. Text that Python cannot read goes to the table reader's parsers."""
    if encoding.levels is not None:
        return np.fromiter(map(_level_coder(encoding.levels), values), float, len(values))
    is_date = encoding.type == "datetime"
    quick = _microseconds if is_date else _number
    numbers = np.fromiter(map(quick, values), float, len(values))
    spelled = [
        at for at in np.flatnonzero(np.isnan(numbers)).tolist() if isinstance(values[at], str)
    ]
    if spelled:
        text = pl.Series([values[at].strip() for at in spelled], dtype=pl.String)
        if is_date:
            dates = DateSpellings.of(text)
            # 01/02/2024 is read only if these dates and the training ones point the same way.
            orders = dates.evidence | ({date_order} if date_order else set())
            parsed = dates.values(orders.pop() if len(orders) == 1 else None).cast(pl.Int64)
        else:
            parsed = Spellings.of(text, Spelling()).values(decimal or ".")
        numbers[spelled] = parsed.cast(pl.Float64).to_numpy()
    return _days(encoding, numbers) if is_date else numbers


def decoded(encoding: Encoding, numbers: Floats) -> list[Any]:
    if encoding.levels is not None:
        return [encoding.levels[int(code)] for code in numbers]
    if encoding.origin is not None:
        return [encoding.origin + timedelta(seconds=round(86_400 * days)) for days in numbers]
    return list(numbers.tolist())


def _days(encoding: Encoding, microseconds: Floats) -> Floats:
    assert encoding.origin is not None
    return (
        microseconds - (encoding.origin - _EPOCH) // timedelta(microseconds=1)
    ) / MICROSECONDS_A_DAY


def _number(value: Any) -> float:
    is_plain = type(value) in (int, float) or (
        isinstance(value, str) and _PLAIN_NUMBER.fullmatch(value)
    )
    try:
        return float(value) if is_plain else math.nan
    except OverflowError:
        return math.nan


def _microseconds(value: Any) -> float:
    try:
        moment = datetime.fromisoformat(value.strip())
        return ((moment if moment.tzinfo else moment.replace(tzinfo=UTC)) - _EPOCH) / timedelta(
            microseconds=1
        )
    except (AttributeError, TypeError, ValueError, OverflowError):
        return math.nan


def _level_coder(levels: list[str]) -> Callable[[Any], float]:
    """By text and, failing that, by the one level that it is another spelling of."""
    by_text = {level: float(code) for code, level in enumerate(levels)}
    by_meaning: dict[float | str, float] = {}

    def code(value: Any) -> float:
        if not isinstance(value, str | int | float):
            return math.nan
        if (text := str(value)) in by_text:
            return by_text[text]
        if not by_meaning:
            for level, position in by_text.items():
                meaning = _meaning(level)
                by_meaning[meaning] = math.nan if meaning in by_meaning else position
        return by_text.get(text.strip(), by_meaning.get(_meaning(text), math.nan))

    return code


def _meaning(text: str) -> float | str:
    """The same for 'Oslo' and 'OSLO', for 3 and 3.0, and for true and 1."""
    plain = unicodedata.normalize("NFKC", text).strip().casefold()
    number = _BOOLEAN_LEVELS.get(plain, _number(plain))
    return number if abs(number) < 2**53 else plain
