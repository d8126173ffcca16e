"""What each column could be, judged from its own cells alone."""

import re
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from app.errors import quoted
from app.tables.table import Choice, ColumnOptions, ColumnType, Format, Question, Spelling
from app.tables.values.date_forms import looks_like_date
from app.tables.values.dates import MOMENT, DateSpellings, iso_moments
from app.tables.values.durations import clock_of, elapsed_seconds, seconds
from app.tables.values.labels import (
    holds_bands,
    holds_codes,
    holds_long_keys,
    holds_seasons_or_terms,
)
from app.tables.values.lone_cells import is_value
from app.tables.values.missing import among_values, blanked, cleaned
from app.tables.values.numbers import NEARLY_ALL, Spellings
from engine.service_api import Notice

SCREENED_CELLS = 300
_ISO_DURATION = re.compile("P([0-9]+D|T[0-9])")
_DOTTED_MONTH = r"^(?:0[1-9]|1[0-2])\.(?:19|20)[0-9]{2}$"
_MINUTES_NAME = re.compile(r"\b(lap|pace)\b|(?<!h.)(?<!h)mm.?ss", re.IGNORECASE)
_DURATION_NAME = re.compile(f"dura[tc]|dauer|elapsed|length|{_MINUTES_NAME.pattern}", re.IGNORECASE)
_FEW_HOURS = "^0?[1-5]:[0-9]{2}:[0-9]{2}$"  # more likely of a race than of the night


@dataclass
class Draft:
    """A column on its way to a type. `values` is None while a mark or an order is open."""

    name: str
    asked: ColumnType | None
    options: ColumnOptions = field(default_factory=ColumnOptions)
    # These three are empty for a column that came typed, and the last one unless it needs parsing.
    text: pl.Series = field(default_factory=pl.Series)
    cells: pl.Series = field(default_factory=pl.Series)  # before missing cells were blanked
    candidates: pl.Series = field(default_factory=pl.Series)  # less what marks a missing value
    values: pl.Series | None = None
    numbers: Spellings | None = None
    dates: DateSpellings | None = None
    spelling: Spelling = field(default_factory=Spelling)
    stored: bool = False  # as numbers, so no decimal mark applies
    warnings: list[Notice] = field(default_factory=list)
    question: Question | None = None

    def warn(self, code: str, message: str) -> None:
        self.warnings.append(Notice(code, f"{quoted(self.name)} {message}"))

    def ask(self, message: str, choices: dict[str, ColumnType | dict[str, Any]]) -> None:
        """Each choice is a label, and the column's type or its `ColumnOptions`."""
        offered = [
            Choice(
                label=label,
                overrides={"types" if isinstance(answer, str) else "columns": {self.name: answer}},
            )
            for label, answer in choices.items()
        ]
        self.question = self.question or Question(
            column=self.name, message=f"{quoted(self.name)} {message}", choices=offered
        )

    def note_strays(self, code: str, message: str) -> None:
        self.spelling = self.spelling.model_copy(update={"strays": True})
        self.warn(code, message)


def draft(
    name: str,
    cells: pl.Series,
    asked: ColumnType | None,
    options: ColumnOptions,
    found: Format,
    *,
    stored: bool,
) -> Draft:
    """What can be told from this column alone."""
    if cells.dtype == pl.Categorical:
        asked = asked or "category"
    if isinstance(cells.dtype, pl.Decimal) and cells.dtype.scale:
        cells = cells.cast(pl.Float64)
    if cells.dtype.is_numeric() and cells.dtype not in (pl.Int64, pl.Float64):
        cells, stored = cells.cast(pl.String), True
    if cells.dtype == pl.Int64 and asked is None and holds_long_keys(cells):
        cells = cells.cast(pl.String)
    if cells.dtype.is_numeric() and asked in (None, "number"):
        return Draft(name, asked, options, values=cells)
    if cells.dtype == MOMENT and asked in (None, "datetime") and not options.missing_values:
        return Draft(name, asked, options, values=cells)
    written = as_written(cells)
    text = cleaned(written, options.missing_values)
    column = Draft(name, asked, options, text, written, stored=stored or cells.dtype.is_numeric())
    if options.words:
        asked = column.asked = asked or "number"
    if asked in ("category", "text") or (asked is None and _holds_labels(text)):
        return column
    if asked is None and holds_codes(text):
        column.warn(
            "leading_zeros",
            "holds codes with leading zeros, so it is not read as numbers. If it should be, "
            "set 'types'.",
        )
        return column
    # No number is written as 01.2024.
    if asked is None and text.str.starts_with("0").any() and text.str.contains(_DOTTED_MONTH).all():
        column.candidates, column.dates = text, DateSpellings.of(text)
        return column
    by_point = column.stored or (options.decimal or found.decimal) == "."
    if asked != "datetime" and (plain := _plain_numbers(text, by_point=by_point)) is not None:
        column.values = plain
    elif asked != "number" and (moments := iso_moments(text)) is not None:
        column.values = moments
    elif asked != "datetime" and (lengths := elapsed_seconds(text)).count() == text.count():
        column.candidates, column.values, column.spelling = text, lengths, Spelling(unit="h:mm")
    else:
        candidates = text if options.missing_values == [] else among_values(text)
        column.candidates = blanked(candidates, text.is_in(list(options.words or ())))
        _spell(column, column.candidates)
        if asked is None and column.numbers and holds_bands(column.numbers):
            column.numbers = None
    return column


def as_written(cells: pl.Series) -> pl.Series:
    """As text, in which a whole number has no fraction."""
    text = cells.cast(pl.String)
    return text.str.strip_suffix(".0") if cells.dtype.is_float() else text


def _holds_labels(text: pl.Series) -> bool:
    return not _may_hold_values(text) or holds_seasons_or_terms(text) or holds_long_keys(text)


def _may_hold_values(text: pl.Series) -> bool:
    """Spares a column of words the parsing. The cells are taken from all along it."""
    present = text.drop_nulls()
    spread = among_values(present.gather_every(len(present) // SCREENED_CELLS + 1)).drop_nulls()
    with_digits = spread.filter(spread.str.contains(r"\d")).to_list()
    starts_like_value = sum(
        is_value(cell) or not cell[0].isalpha() or bool(_ISO_DURATION.match(cell))
        for cell in with_digits
    )
    return starts_like_value >= 0.2 * len(spread)


def _plain_numbers(text: pl.Series, *, by_point: bool) -> pl.Series | None:
    for dtype in (pl.Int64, pl.Float64) if by_point else (pl.Int64,):
        if text.head(100).cast(dtype, strict=False).null_count() == text.head(100).null_count():
            values = text.cast(dtype, strict=False)
            if values.null_count() == text.null_count():
                return values
    return None


def _spell(column: Draft, candidates: pl.Series) -> None:
    """Numbers, dates or durations: whichever loses the fewest cells."""
    read = pl.repeat(False, len(candidates), eager=True)
    if column.asked != "datetime":
        told = column.options.model_dump(include={"unit", "magnitudes"}, exclude_none=True)
        column.numbers = Spellings.of(candidates, Spelling(**told) if told else None)
        read = column.numbers.readable
    # A word after the number may be no unit, as in 2023Q2.
    worded = column.numbers is not None and bool(column.numbers.parts["suffix"].count())
    doubtful = read.sum() <= candidates.count() / 2 or (
        worded and any(map(looks_like_date, candidates.drop_nulls().head(5)))
    )
    # Under such a name, 3:45 is no time of day.
    timed = _DURATION_NAME.search(column.name) and seconds(candidates.head(20), "h:mm").count()
    timed = timed or candidates.str.contains(_FEW_HOURS).all()
    if column.asked == "datetime" or (column.asked is None and doubtful and not timed):
        dates = DateSpellings.of(candidates)
        # Quarters among years are labels of periods, not dates with strays.
        least = NEARLY_ALL * candidates.count() if dates.parts["day"].str.contains("~").any() else 1
        if column.asked or dates.readable.sum() >= max(read.sum() + (not worded), least):
            column.numbers, column.dates, read = None, dates, dates.readable
    lost = candidates.filter(~read).drop_nulls().head(SCREENED_CELLS)
    if column.asked != "datetime" and len(lost) and seconds(lost, "h:mm").count():
        clock = clock_of(candidates)
        clock = "m:ss" if clock and _MINUTES_NAME.search(column.name) else clock
        least = max(int(read.sum()) + 1, NEARLY_ALL * candidates.count())  # 2D, 3H, 4C are cards
        if clock and (lengths := seconds(candidates, clock)).count() >= least:
            column.numbers, column.dates, column.values = None, None, lengths
            column.spelling = Spelling(unit=clock)
