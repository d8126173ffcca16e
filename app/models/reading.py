"""A column of new rows, read as the model learned to read it. Every way in ends here."""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import polars as pl

from app.models.clocks import UTC_ZONE, clocks_of, wall_times
from app.models.encoding import EPOCH, as_days, decoded
from app.models.record import Encoding, Record
from app.tables.table import LONGEST_VALUE, Spelling
from app.tables.values.dates import MOMENT, digit_moments, numbered_moments, without_zone
from app.tables.values.known import (
    POINT_OR_THOUSANDS,
    read_moments,
    read_numbers,
    strays_among,
)
from app.tables.values.missing import MARKS, MARKS_AMONG_VALUES, marked_numbers
from engine.service_api import MICROSECONDS_A_DAY, NEW_LEVEL, Bools, Floats, offset_at

Cells: TypeAlias = pl.Series | Sequence[Any]
"""As a file or as JSON has them."""

_PLAIN_NUMBER = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_POINT_OR_THOUSANDS = re.compile(POINT_OR_THOUSANDS)
_ISO_MOMENT = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}([T ][0-9]{2}:[0-9]{2}[-+0-9:.Z]{0,20})?")
_BOOLEANS = {"true": 1.0, "false": 0.0}
_MARKS, _MARKS_AMONG_VALUES = frozenset(MARKS), frozenset(MARKS_AMONG_VALUES)


@dataclass(frozen=True)
class ColumnReader:
    encoding: Encoding
    spelling: Spelling  # in training
    marks: tuple[str, ...] = ()  # of a missing value, beside the usual ones
    span: tuple[float, float] | None = None  # of the training rows, as encoded
    # Whether the levels are numbers or dates that training wrote otherwise, such as shop 1,001.
    has_spelled_levels: bool = False

    def read(self, cells: Cells, spelling: Callable[[], Spelling]) -> tuple[Floats, Bools]:
        """The engine's numbers, and where a NaN among them means "missing" and not "wrong".

        `spelling` is asked only about text that could be read in more than one way.
        """
        if self.encoding.levels is not None:
            codes, gaps = self._levels(cells)
            if self.has_spelled_levels:
                codes = self._with_respelled_levels(cells, codes)
            return codes, gaps
        if isinstance(cells, pl.Series):
            values, gaps = self._series(cells, spelling)
        else:
            values, gaps = self._list(cells, spelling)
        if self.spelling.strays:
            gaps = gaps | self._strays(cells, ~(np.isfinite(values) | gaps))
            values = np.where(gaps, np.nan, values)
        if self.encoding.type == "datetime":
            return as_days(self.encoding, values), gaps
        if self.marks:
            gaps = gaps | np.isin(values, self._marked_numbers)
            values = np.where(gaps, np.nan, values)
        return values, gaps

    def needs_parsers(self, cells: Cells) -> bool:
        """Whether `read` would start the table parsers, which take too long for the event loop."""
        if self.encoding.levels is not None:
            return self.has_spelled_levels
        if isinstance(cells, pl.Series):
            return True
        for cell in cells:
            if math.isnan(self._plain(cell)) and not self.is_gap(cell) and _is_parsable(cell):
                return True
        return False

    def is_gap(self, value: Any) -> bool:
        if not isinstance(value, str):
            marked = type(value) in (int, float) and value in self._marked_numbers
            return value is None or value != value or marked
        text = value.strip()
        if self.encoding.levels is None:
            return text in self.marks or text.lower() in _MARKS_AMONG_VALUES
        return text in self.marks or (text in _MARKS and text not in self._codes)

    @cached_property
    def _marked_numbers(self) -> list[float]:
        return marked_numbers(list(self.marks)) if self.marks else []

    def _strays(self, cells: Cells, unread: Bools) -> Bools:
        """The model learned from such cells as gaps."""
        found, is_date = unread.copy(), self.encoding.type == "datetime"
        if rows := np.flatnonzero(unread).tolist():
            text = pl.Series([str(cells[row]).strip() for row in rows])
            found[rows] = strays_among(text, self.spelling, of_dates=is_date).to_numpy()
        return found

    def _list(self, cells: Sequence[Any], spelling: Callable[[], Spelling]) -> tuple[Floats, Bools]:
        """Python reads the plain cells, which spares a small request the parsers' start."""
        values = np.fromiter(map(self._plain, cells), float, len(cells))
        gaps = np.zeros(len(cells), bool)
        others: dict[int, str] = {}
        for at in np.flatnonzero(np.isnan(values)).tolist():
            if self.is_gap(cell := cells[at]):
                gaps[at] = True
            elif _is_parsable(cell):
                others[at] = str(cell)
        if others:
            rows = list(others)
            values[rows], gaps[rows] = self._series(pl.Series(list(others.values())), spelling)
        return values, gaps

    @cached_property
    def _plain(self) -> Callable[[Any], float]:
        """Gives a cell's value, or NaN if it is not written in the one obvious way."""
        return self._plain_moment if self.encoding.type == "datetime" else self._plain_number

    def _plain_number(self, cell: Any) -> float:
        if isinstance(cell, str):
            text = cell.strip()
            plain = len(text) <= LONGEST_VALUE and _PLAIN_NUMBER.fullmatch(text)
            return float(text) if plain and not _POINT_OR_THOUSANDS.match(text) else math.nan
        if type(cell) in (int, float) or (type(cell) is bool and self.span == (0, 1)):
            return float(cell) if abs(cell) < 1e308 else math.nan
        return math.nan

    def _plain_moment(self, cell: Any) -> float:
        if not isinstance(cell, str) or cell in self.marks:
            return math.nan
        return _iso_moment(cell, self.encoding.time_zone)

    def _series(self, cells: pl.Series, spelling: Callable[[], Spelling]) -> tuple[Floats, Bools]:
        values, gaps = self._values(without_zone(cells), spelling)
        zone = self.encoding.time_zone
        if self.encoding.type == "datetime" and zone != UTC_ZONE:
            values = wall_times(values, clocks_of(cells), zone)
        return values, gaps

    def _values(self, cells: pl.Series, spelling: Callable[[], Spelling]) -> tuple[Floats, Bools]:
        """Numbers, or dates in UTC."""
        is_date = self.encoding.type == "datetime"
        if cells.dtype == MOMENT if is_date else cells.dtype.is_numeric():
            values = (cells.to_physical() if is_date else cells).cast(pl.Float64).to_numpy()
            if is_date and self.marks:
                marked = read_moments(pl.Series(self.marks), self.spelling).cast(pl.Int64)
                values = np.where(np.isin(values, marked.to_numpy()), np.nan, values)
            return values, np.isnan(values)
        text = cells.cast(pl.String).str.strip_chars()
        read = text.cast(pl.Float64, strict=False)
        gaps = text.is_null() | read.is_nan().fill_null(False)
        if self.marks or read.count() < text.count():
            marked = text.is_in(self.marks) | text.str.to_lowercase().is_in(MARKS_AMONG_VALUES)
            gaps |= marked.fill_null(False)
            text, read = (pl.select(pl.when(~gaps).then(each)).to_series() for each in (text, read))
        if is_date:
            read = self._moments(text, read, spelling)
        elif read.count() < text.count() or text.str.contains(POINT_OR_THOUSANDS).any():
            read = read_numbers(text, spelling())
            if self.span == (0, 1):
                read = read.fill_null(
                    text.str.to_lowercase().replace_strict(_BOOLEANS, default=None)
                )
        return read.cast(pl.Float64).to_numpy(), gaps.to_numpy()

    def _moments(
        self, text: pl.Series, numbers: pl.Series, spelling: Callable[[], Spelling]
    ) -> pl.Series:
        """In microseconds since 1970."""
        assert self.span is not None
        moments = numbers
        if numbers.count():
            spelled = digit_moments(numbers).fill_null(numbered_moments(numbers))
            moments = spelled.cast(pl.Int64).cast(pl.Float64)
            # pandas's milliseconds around 1970 look like other counts. The training dates decide.
            origin = -as_days(self.encoding, np.zeros(1))[0]
            low, high = (MICROSECONDS_A_DAY * (origin + end) for end in self.span)
            near = (low - (high - low), high + (high - low))
            fits_otherwise = moments.is_between(*near).fill_null(False)
            by_pandas = (numbers % 1 == 0) & (1000 * numbers).is_between(*near) & ~fits_otherwise
            moments = pl.select(
                pl.when(by_pandas | (numbers <= -1e11)).then(1000 * numbers).otherwise(moments)
            ).to_series()
        if moments.count() < text.count():
            moments = moments.fill_null(read_moments(text, spelling()).cast(pl.Int64))
        return moments

    def _levels(self, cells: Cells) -> tuple[Floats, Bools]:
        if isinstance(cells, pl.Series):
            is_number = cells.dtype in (pl.Int64, pl.Float64)
            plain = cells if is_number else without_zone(cells).cast(pl.String)
            distinct = plain.drop_nulls().unique()
            found = pl.Series(list(map(self._code, distinct)), dtype=pl.Float64)
            codes = plain.replace_strict(
                distinct, found, default=None, return_dtype=pl.Float64
            ).to_numpy()
            return codes, np.isnan(codes)
        codes = np.fromiter(map(self._code, cells), float, len(cells))
        gaps = np.isnan(codes)
        for at in np.flatnonzero(gaps).tolist():
            gaps[at] = self.is_gap(cells[at])
        return codes, gaps

    def _with_respelled_levels(self, cells: Cells, codes: Floats) -> Floats:
        """Reads the cells that match no level as the upload read them, and tries again."""
        if not (rows := np.flatnonzero(codes == NEW_LEVEL).tolist()):
            return codes
        assert self.encoding.levels is not None
        text = pl.Series([str(cells[row]).strip() for row in rows])
        read = read_moments if _ISO_MOMENT.match(self.encoding.levels[0]) else read_numbers
        found, _ = self._levels(read(text, self.spelling))
        codes = codes.copy()
        codes[rows] = np.nan_to_num(found, nan=NEW_LEVEL)
        return codes

    @cached_property
    def _codes(self) -> dict[str, float]:
        levels = enumerate(self.encoding.levels or ())
        return {level: float(code) for code, level in levels if level not in self.marks}

    def _code(self, value: Any) -> float:
        """By text and, failing that, by the one level that it is another spelling of."""
        if not isinstance(value, str | int | float):
            return math.nan
        if (code := self._codes.get(str(value).strip())) is not None:
            return code
        if self.is_gap(value):
            return math.nan
        return self._by_meaning.get(meaning_of(str(value)), NEW_LEVEL)

    @cached_property
    def _by_meaning(self) -> dict[float | str, float]:
        found: dict[float | str, float] = {}
        for level, code in self._codes.items():
            meaning = meaning_of(level)
            found[meaning] = NEW_LEVEL if meaning in found else code
        return found


def _is_parsable(cell: Any) -> bool:
    return isinstance(cell, str) or (type(cell) in (int, float) and abs(cell) < 1e300)


def _iso_moment(text: str, zone: str | None = UTC_ZONE) -> float:
    """As `wall_times` would give it: in microseconds since 1970 on the zone's clock. Or NaN."""
    if not _ISO_MOMENT.fullmatch(text):
        return math.nan
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        return math.nan
    if moment.tzinfo is None or zone is None:
        return (moment.replace(tzinfo=UTC) - EPOCH) / timedelta(microseconds=1)
    instant = (moment - EPOCH) / timedelta(microseconds=1)
    return instant if zone == UTC_ZONE else instant + offset_at(instant, zone)


def meaning_of(text: str) -> float | str:
    """The same for 'Oslo' and 'OSLO', 3 and 3.0, true and 1, and a day and its midnight."""
    if not math.isnan(moment := _iso_moment(text.strip())):
        return f"{moment} us"
    # Normalizing takes quadratic time on a long run of accents.
    plain = (unicodedata.normalize("NFKC", text) if len(text) < 1000 else text).strip().casefold()
    if len(plain) <= LONGEST_VALUE and _PLAIN_NUMBER.fullmatch(plain) and abs(float(plain)) < 2**53:
        return float(plain)
    return _BOOLEANS.get(plain, plain)


def reader_of(
    record: Record, encoding: Encoding, span: tuple[float, float] | None = None
) -> ColumnReader:
    own = record.spellings.get(encoding.name, Spelling())
    learned: dict[str, Any] = {
        "decimal": own.decimal or record.decimal,
        "date_order": own.date_order or record.date_order,
    }
    if encoding.type == "datetime" and span is not None:
        middle = decoded(encoding, np.array([sum(span) / 2]))[0]
        learned["first_year"] = max(middle.year - 50, 0)
    is_series = record.time is not None and encoding.name == record.groups
    return ColumnReader(
        encoding,
        own.model_copy(update=learned),
        marks=tuple(record.missing_values),
        span=span,
        has_spelled_levels=is_series and encoding.name in record.spellings,
    )
