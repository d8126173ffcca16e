"""The levels of appended rows. Another program may write an old level in another way."""

import polars as pl

from app.errors import listed, quoted
from app.tables.layout.row_kinds import is_value
from app.tables.values.drafts import Draft

# A float tells whole numbers apart up to this many digits.
EXACT_DIGITS = 15
# Python looks at each cell, so it sees only so many different ones.
EXAMINED_LEVELS = 1000
SHOWN_LEVELS = 3
_MIDNIGHT = r"[ Tt]00:00:00(\.0+)?[Zz]?$"


def as_old_levels(
    column: Draft, values: pl.Series, old_values: pl.Series, *, any_case: bool
) -> pl.Series:
    """Respells 7 as 007, or OSLO as Oslo, where only one old level can be meant.

    A file that has both spellings tells them apart on purpose, and is left as it is.
    """
    old = _with_meanings(old_values, any_case=any_case)
    new = _with_meanings(values, any_case=any_case)
    pairs = new.join(old, on="meaning", suffix="_before", maintain_order="left")
    pairs = pairs.filter(pl.col("level") != pl.col("level_before"))
    if pairs.is_empty():
        return values
    shown = [f"{quoted(now)} as {quoted(before)}" for now, _, before in pairs.head(100).rows()]
    column.warn(
        "levels_respelled",
        f"spells some levels unlike the old rows, and was read with {listed(shown, SHOWN_LEVELS)}. "
        "To keep them apart, name the column in 'types'.",
    )
    return values.replace(pairs["level"], pairs["level_before"])


def _with_meanings(values: pl.Series, *, any_case: bool) -> pl.DataFrame:
    """The levels whose meaning no other level shares."""
    level = pl.col("level")
    lower = level.str.to_lowercase()
    as_digits = lower.replace({"true": "1", "false": "0"})
    number = pl.when(level.str.len_bytes() <= EXACT_DIGITS).then(
        as_digits.cast(pl.Float64, strict=False)
    )
    words = (lower if any_case else level).str.replace(_MIDNIGHT, "")
    levels = values.cast(pl.String).drop_nulls().unique(maintain_order=True).to_frame("level")
    meanings = levels.with_columns(meaning=pl.coalesce(number.cast(pl.String), words))
    return meanings.filter(pl.col("meaning").is_unique())


def holds_values(text: pl.Series, *, every: bool = True) -> bool:
    """Whether every cell is a number or a date. Without `every`, whether any is."""
    distinct = text.cast(pl.String).drop_nulls().unique(maintain_order=True)
    with_digits = distinct.filter(distinct.str.contains("[0-9]"))
    looks = map(is_value, with_digits.head(EXAMINED_LEVELS))
    return (len(with_digits) == len(distinct) and all(looks)) if every else any(looks)
