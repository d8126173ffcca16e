"""Columns whose cells could be read as numbers or dates, and more likely name something."""

import polars as pl

from app.tables.table import Spelling
from app.tables.values.numbers import Spellings

FEW_LEVELS = 20
MOST_TERMS = 4  # in a year of semesters or quarters
_YEAR = "(?P<year>[12][0-9]{3})"
_PART = "(?P<part>[0-9]{1,2})"
_PARTS_OF_YEARS = (f"^{_YEAR}[-/]{_PART}$", f"^{_PART}[-/]{_YEAR}$")


def holds_codes(text: pl.Series) -> bool:
    """As postcodes are: of one length, and some with a leading zero."""
    is_padded = text.str.starts_with("0").any() and text.str.contains("^[0-9]{4,}$").all()
    return is_padded and text.drop_nulls().str.len_bytes().n_unique() == 1


def holds_digits(cells: pl.Series) -> bool:
    is_text = cells.dtype == pl.String and cells.count() > 0
    return is_text and all(part.str.contains("^[0-9]*$").all() for part in (cells[:100], cells))


def holds_long_keys(cells: pl.Series) -> bool:
    """Whole numbers that are too long for a float, which either recur or would be merged."""
    first = cells.drop_nulls().head(FEW_LEVELS).cast(pl.String)
    if not first.str.contains("^[0-9]{16,}$").any():
        return False
    distinct = cells.drop_nulls().unique().cast(pl.String)
    are_merged = distinct.cast(pl.Float64, strict=False).n_unique() < len(distinct)
    recur = 2 * len(distinct) <= cells.count()
    return distinct.str.contains("^[0-9]+$").all() and (are_merged or recur)


def holds_seasons_or_terms(text: pl.Series) -> bool:
    """2008-09 beside 2009-10 is no September, and 2021-2 beside 2022-1 no February."""
    for form in _PARTS_OF_YEARS:
        if text.drop_nulls().head(5).str.contains(form).any():
            written = text.unique().str.extract_groups(form).struct.unnest().drop_nulls()
            year, part = written["year"].cast(int), written["part"].cast(int)
            are_seasons = len(year) > 1 and ((year + 1) % 100 == part).all()
            # Months that are written in full go on to May before another year starts.
            recur = year.n_unique() > 1 and part.n_unique() > 1
            is_short = (written["part"].str.len_bytes() == 1).any()
            return are_seasons or ((part <= MOST_TERMS).all() and (recur or is_short))
    return False


def holds_bands(numbers: Spellings) -> bool:
    """A few numbers with a mark that makes names of them: 20-, (1), 3+, 3M or 2700K."""
    parts = numbers.parts.filter(numbers.readable)
    exact, bounds = (parts.filter(bound=each)["digits"].n_unique() for each in (False, True))
    recur = exact <= min(FEW_LEVELS, parts.height / 2)
    if numbers.has_amounts:
        return bounds >= exact or (recur and (parts["after"] == "-").any())
    is_lettered = numbers.spelling.unit in ("K", "M") and (parts["gap"] == "").all()
    is_signed = parts["odd_sign"].any() and (recur or parts["odd_sign"].all())
    return is_signed or (exact <= FEW_LEVELS and (is_lettered or bounds > 0))


def holds_lists(numbers: Spellings) -> bool:
    """Pairs such as 1,3 among single numbers, as in the answers to a multiple choice."""
    digits = numbers.parts["digits"].drop_nulls()
    pairs = digits.filter(digits.str.contains(",")).str.split(",")
    first, second = (pairs.list.get(at).cast(int, strict=False) for at in (0, 1))
    # 9,99 beside 8 and 12 is a price: the items of a list are of a size with the single ones.
    singles = digits.cast(int, strict=False).fill_null(0).to_numpy()
    ascend = (
        (first.is_between(1, second - 1) & (second <= 2 * singles.max())).fill_null(False).all()
    )
    stand_alone = pairs.explode().is_in(digits.implode()).all()
    is_plain = numbers.spelling == Spelling() and not (numbers.values(",") < 0).any()
    return is_plain and (stand_alone or (ascend and 2 * len(pairs) < len(digits)))
