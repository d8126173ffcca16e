"""Decides each column's type from all of its cells, and converts it."""

import numpy as np
import polars as pl

from app.errors import listed, quoted
from app.tables.conventions import decimal_mark, read_dates
from app.tables.dates import MOMENT, within_calendar
from app.tables.drafts import Draft
from app.tables.durations import CLOCKS
from app.tables.margins import Rows
from app.tables.missing import blanked, marked_numbers
from app.tables.numbers import is_known_unit
from app.tables.suspicions import check_dates, check_levels, check_numbers
from app.tables.table import ColumnType, Format, ReadOptions, Spelling
from engine.service_api import MOST_LEVELS

FEW_LEVELS = 20


def finish(
    column: Draft, rows: Rows, options: ReadOptions, found: Format
) -> tuple[ColumnType, pl.Series]:
    values = column.values
    if column.numbers is not None:
        mark = decimal_mark(column, options, found)
        values = column.numbers.values(mark)
        shown = not column.stored and (column.numbers.evidence or column.numbers.ambiguous_example)
        column.spelling = column.numbers.spelling.model_copy(
            update={"decimal": mark if shown else None}
        )
        assert column.candidates is not None
        infinite = column.candidates.str.contains(r"(?i)^[-+]?(inf|infinity|∞)$")
        values = pl.select(pl.when(infinite).then(float("inf")).otherwise(values)).to_series()
    elif column.dates is not None:
        values = read_dates(column, column.dates, options, found)
        if values is None:
            assert column.text is not None
            return "text", column.text
    # Words such as 'none' mark a missing number only beside numbers.
    if column.candidates is not None and not column.candidates.count() and not column.asked:
        values = None
    if values is not None and _accepts(column, values, rows):
        if values.dtype == MOMENT:
            values = within_calendar(values, column.name, column.warnings)
            check_dates(column, values)
            return "datetime", values
        _warn_of_conversions(column)
        if options.missing_values:
            values = blanked(
                values, values.cast(pl.Float64).is_in(marked_numbers(options.missing_values))
            )
        values = _finite(column, values, rows)
        check_numbers(column, values)
        return "number", values
    assert column.text is not None
    column.spelling = Spelling()
    return _words(column, column.text)


def _warn_of_conversions(column: Draft) -> None:
    """Whatever was taken off the numbers, or changed their size."""
    spelling, unit, numbers = column.spelling, column.spelling.unit, column.numbers
    if unit in CLOCKS:
        assert column.candidates is not None
        pairs = column.candidates.str.contains("^[0-9]+:[0-9]+$").any()
        other = "If those are minutes and seconds, write 0:12:30." if unit == "h:mm" else ""
        doubt = f", and 12:30 as {unit}. {other}".rstrip() if pairs else "."
        column.warn("unit_removed", f"was read as seconds{doubt}")
    if numbers is None:
        return
    assert column.text is not None
    if unit:
        how = "shares, so 12% is 0.12" if unit == "%" else f"numbers without their {quoted(unit)}"
        bare = (unit == "%" or not is_known_unit(unit)) and numbers.has_bare_numbers
        caveat = " Values without the sign were left as they are; check them." if bare else ""
        column.warn("unit_removed", f"was read as {how}.{caveat}")
    if spelling.magnitudes or spelling.footnotes:
        example = column.text.filter(numbers.parts["suffix"].ne("%") & numbers.readable).head(1)
        how = "multiplied out, K as a thousand and M as a million"
        if spelling.footnotes:
            how = "read without the letters, as footnotes"
        for cell in example:
            column.warn(
                "magnitude_applied" if spelling.magnitudes else "footnotes_removed",
                f"holds values such as {quoted(cell)}, {how}. If that is wrong, remove them, "
                "or set its type to category in 'types'.",
            )
    accounts = (unit not in (None, "%") and is_known_unit(unit or "")) or (
        numbers.parts["before"] == "("
    ).any()
    if accounts and (dashes := column.text.is_in(["-", "–", "—"]).sum()):
        column.warn(
            "missing_mark_assumed",
            f"holds a bare dash in {dashes:,} rows, which count as missing. If it means zero, as "
            "in accounts, write 0.",
        )


def _accepts(column: Draft, values: pl.Series, rows: Rows) -> bool:
    """Whether the column is numbers or dates despite any cells that are not. Names those."""
    if column.candidates is None:
        return True
    stray = column.candidates.is_not_null() & values.is_null()
    strays, readable = int(stray.sum()), values.count()
    if not strays:
        return True
    kind = "dates" if values.dtype == MOMENT else "numbers"
    where = [f"{quoted(column.candidates[r], 30)} in {rows.place(r)}" for r in stray.arg_true()[:5]]
    examples = listed(where) + (f" and {strays - 5:,} more" if strays > 5 else "")
    # Few distinct numbers beside a common word, as in 2, 3, 4, 'more', are a category's levels.
    varied = strays <= 3 or strays < readable / 9 or values.n_unique() > FEW_LEVELS
    if column.asked or (readable > strays and varied):
        column.note_strays(
            "stray_values",
            f"holds {kind}, except for {examples}. These count as missing. Correct them, or set "
            "'types' to read the column as a category.",
        )
        return True
    if 4 * readable >= strays:
        column.warn(
            "mixed_column",
            f"mixes {kind} with other text, such as {examples}, so it is not read as {kind}. If it "
            "should be, set 'types'.",
        )
    return False


def _finite(column: Draft, values: pl.Series, rows: Rows) -> pl.Series:
    if not values.dtype.is_float():
        return values
    numbers = (values.drop_nulls() if values.has_nulls() else values).to_numpy()
    if not (finite := np.isfinite(numbers)).all():
        if infinite := values.is_infinite().arg_true().head(100).to_list():
            places = listed([rows.place(row) for row in infinite], 5)
            column.note_strays(
                "infinite_values", f"is infinite in {places}. These count as missing."
            )
        values, numbers = blanked(values, ~values.is_finite()), numbers[finite]
    parts = (numbers[:100], numbers)  # the first rows usually settle it
    whole = all(((part == part.round()) & (np.abs(part) < 2**53)).all() for part in parts)
    return values.cast(pl.Int64) if whole else values


def _words(column: Draft, text: pl.Series) -> tuple[ColumnType, pl.Series]:
    distinct = text.drop_nulls().unique()
    if not (composed := distinct.str.normalize("NFC")).equals(distinct):
        text, distinct = text.str.normalize("NFC"), composed.unique()
    if len(distinct) <= 6 and distinct.str.to_lowercase().is_in(["true", "false"]).all():
        text = text.str.to_lowercase()
    check_levels(column, distinct)
    repeated = len(distinct) <= min(MOST_LEVELS, max(FEW_LEVELS, text.count() / 2))
    if column.asked in ("category", "text"):
        return column.asked, text
    return "category" if repeated and len(distinct) else "text", text
