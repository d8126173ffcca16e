"""The ways in which people write that a cell has no value."""

import polars as pl

from app.tables.table import Spelling
from app.tables.values.numbers import Spellings

# Missing in any column. Case matters, so that sodium (Na) survives.
MARKS = [
    *("", "NA", "N/A", "n/a", "NaN", "nan", "NAN", "null", "NULL", "Null", "<NA>", "NaT", "\\N"),
    *("#N/A", "#NA", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!"),
]
# Missing among numbers or dates, in any case. Among words they may be levels.
MARKS_AMONG_VALUES = [
    *(mark.lower() for mark in MARKS),
    *("none", "nil", "missing", "n.a.", "n.a", "(null)", "-nan", "#nv", "nd", "n/d"),
    *("-", "--", "–", "—", "---", ".", "..", "...", "?", ":", ": c", ": z", ": u"),
]
# These say that a value is absent too, but less surely, so they are gaps with a warning.
LIKELY_MARK = (
    r"(?i)^(?:[-–—*?!./_…# ]+|xx+|#.+[!?]|n\W?[adkrs]\.?|k\.? ?a\.?|tb[acd]|unk(?:nown)?|undefined|"
    r"err(?:or)?|invalid|empty|blank|refused|suppressed|withheld|(?:don.?t|do not) know|pending|"
    r"no (?:data|answer|response|value)|"
    r"not (?:available|applicable|known|given|stated|reported|recorded|measured|tested))$"
)


def cleaned(cells: pl.Series, marks: list[str] | None) -> pl.Series:
    """Text without outer spaces, with missing cells as nulls. `marks` are as in `CellOptions`."""
    text = cells.str.strip_chars()
    return blanked(text, text.is_in([""] if marks == [] else [*MARKS, *(marks or ())]))


def marked_numbers(marks: list[str]) -> list[float]:
    """The mark -999 also stands for -999.0."""
    spelled = Spellings.of(pl.Series(marks, dtype=pl.String), Spelling())
    return spelled.values(spelled.evidence or ".").drop_nulls().to_list()


def among_values(text: pl.Series) -> pl.Series:
    return blanked(text, text.str.to_lowercase().is_in(MARKS_AMONG_VALUES))


def without_marked(values: pl.Series, marks: list[str] | None) -> pl.Series:
    """Numbers, less those that are marks for a gap."""
    if not marks:
        return values
    return blanked(values, values.cast(pl.Float64).is_in(marked_numbers(marks)))


def blanked(values: pl.Series, mask: pl.Series) -> pl.Series:
    mask = mask.fill_null(False)
    return pl.select(pl.when(~mask).then(values)).to_series() if mask.any() else values
