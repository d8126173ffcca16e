"""A column of new rows, read as the model learned to read it. Every way in ends here."""

import math
import re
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
from app.tables.values.dates import without_zone
from app.tables.values.known import (
    POINT_OR_THOUSANDS,
    Span,
    largest_share,
    read_moments,
    read_numbers,
    read_values,
    strays_among,
)
from app.tables.values.locale import Known
from app.tables.values.missing import MARKS, MARKS_AMONG_VALUES, marked_numbers
from engine.service_api import MICROSECONDS_A_DAY, NEW_LEVEL, Bools, Floats, Levels, offset_at

Cells: TypeAlias = pl.Series | Sequence[Any]
"""As a file or as JSON has them."""

_PLAIN_NUMBER = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_POINT_OR_THOUSANDS = re.compile(POINT_OR_THOUSANDS)
_ISO_MOMENT = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}([T ][0-9]{2}:[0-9]{2}[-+0-9:.Z]{0,20})?")
_MARKS, _MARKS_AMONG_VALUES = frozenset(MARKS), frozenset(MARKS_AMONG_VALUES)


@dataclass(frozen=True)
class ColumnReader:
    encoding: Encoding
    spelling: Spelling
    span: Span | None = None  # of the training rows
    # Whether the levels are numbers or dates that training wrote otherwise, such as shop 1,001.
    has_spelled_levels: bool = False

    @property
    def known(self) -> Known:
        return Known(self.encoding.name, self.encoding.type, self.spelling)

    def read(self, cells: Cells) -> tuple[Floats, Bools]:
        """The engine's numbers, and where a NaN among them means "missing" and not "wrong"."""
        if self.encoding.levels is not None:
            codes, gaps = self._levels(cells)
            if self.has_spelled_levels:
                codes = self._with_respelled_levels(cells, codes)
            return codes, gaps
        values, gaps = self._series(cells) if isinstance(cells, pl.Series) else self._list(cells)
        if self.spelling.strays:
            gaps = gaps | self._strays(cells, ~(np.isfinite(values) | gaps))
            values = np.where(gaps, np.nan, values)
        return as_days(self.encoding, values) if self.encoding.type == "datetime" else values, gaps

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
        if text in self.spelling.missing_values:
            return True
        if self.encoding.levels is None:
            return text.lower() in _MARKS_AMONG_VALUES and text not in self.spelling.words
        return text in _MARKS and text not in self._known_levels.codes

    @cached_property
    def _marked_numbers(self) -> list[float]:
        marks = self.spelling.missing_values
        return marked_numbers(marks) if marks else []

    def _strays(self, cells: Cells, unread: Bools) -> Bools:
        """The model learned from such cells as gaps."""
        found, is_date = unread.copy(), self.encoding.type == "datetime"
        if rows := np.flatnonzero(unread).tolist():
            text = pl.Series([str(cells[row]).strip() for row in rows])
            found[rows] = strays_among(text, self.spelling, of_dates=is_date).to_numpy()
        return found

    def _list(self, cells: Sequence[Any]) -> tuple[Floats, Bools]:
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
            values[rows], gaps[rows] = self._series(pl.Series(list(others.values())))
        return values, gaps

    @cached_property
    def _plain(self) -> Callable[[Any], float]:
        """Gives a cell's value, or NaN if it is not written in the one obvious way."""
        return self._plain_moment if self.encoding.type == "datetime" else self._plain_number

    @cached_property
    def _largest_plain(self) -> float:
        return largest_share(self.span) if self.spelling.unit == "%" and self.span else 1e308

    def _plain_number(self, cell: Any) -> float:
        if isinstance(cell, str):
            text = cell.strip()
            plain = len(text) <= LONGEST_VALUE and _PLAIN_NUMBER.fullmatch(text)
            if not plain or _POINT_OR_THOUSANDS.match(text):
                return math.nan
            cell = float(text)
        is_number = type(cell) in (int, float) or (type(cell) is bool and self.span == (0, 1))
        is_usable = is_number and abs(cell) <= self._largest_plain
        return float(cell) if is_usable and cell not in self._marked_numbers else math.nan

    def _plain_moment(self, cell: Any) -> float:
        if not isinstance(cell, str) or cell in self.spelling.missing_values:
            return math.nan
        return _iso_moment(cell, self.encoding.time_zone)

    def _series(self, cells: pl.Series) -> tuple[Floats, Bools]:
        are_dates = self.encoding.type == "datetime"
        read, gaps = read_values(without_zone(cells), self.spelling, self.span, are_dates=are_dates)
        values = read.to_physical().cast(pl.Float64).to_numpy()
        if are_dates and self.encoding.time_zone != UTC_ZONE:
            values = wall_times(values, clocks_of(cells), self.encoding.time_zone)
        return values, gaps.to_numpy()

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
    def _known_levels(self) -> Levels:
        return Levels(self.encoding.levels or ())

    def _code(self, value: Any) -> float:
        if not isinstance(value, str | int | float) or self.is_gap(value):
            return math.nan
        code = self._known_levels.code_of(str(value))
        return NEW_LEVEL if code is None else code


def _is_parsable(cell: Any) -> bool:
    return isinstance(cell, str) or (type(cell) in (int, float) and abs(cell) < 1e300)


def _iso_moment(text: str, zone: str | None) -> float:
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


def reader_of(record: Record, encoding: Encoding, span: Span | None = None) -> ColumnReader:
    """`span` is in the engine's numbers."""
    own = record.spellings.get(encoding.name, Spelling())
    learned: dict[str, Any] = {
        # A point is what serves where nothing is known, and a file's semicolons may overrule it.
        "decimal": own.decimal or (None if record.decimal == "." else record.decimal),
        "date_order": own.date_order or record.date_order,
        "missing_values": [*record.missing_values, *own.missing_values],
    }
    if encoding.type == "datetime" and span is not None:
        middle = decoded(encoding, np.array([sum(span) / 2]))[0]
        learned["first_year"] = max(middle.year - 50, 0)
        low, high = MICROSECONDS_A_DAY * (span - as_days(encoding, np.zeros(1)))
        span = (low, high)
    is_series = record.time is not None and encoding.name in record.group_names
    return ColumnReader(
        encoding,
        own.model_copy(update=learned),
        span=span,
        has_spelled_levels=is_series and encoding.name in record.spellings,
    )
