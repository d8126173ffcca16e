"""Rows that hold the sums or the means of others. A word alone does not make one, nor one sum."""

import math
import re

import numpy as np
import polars as pl

from app.errors import listed
from app.tables.rows import Rows
from app.tables.table import ColumnType
from app.tables.values.drafts import Draft
from app.tables.values.missing import blanked
from engine.service_api import Bools, Floats, Notice

LABEL_COLUMNS = 4  # the first ones that hold text
ROUNDING = 5e-3  # of a figure that is shown with three digits
# A row with no label is left out only if chance would give its figures less often than 1 in this.
LEAST_ODDS = 2000
FRACTION_ODDS = 10  # a figure with decimals is met so much less often
_TOTAL = (
    r"(grand |sub[- ]?|sous-|overall )?(totale?s?|(zwischen|gesamt)summe|(ins)?gesamt|totaal|"
    r"(gesamt|teil)ergebnis|итого|всего|合计|合計|总计|합계):?"
)
# These also name ordinary items, such as a way of pooling or a grade.
_SUM = r"(sums?|summe|suma|somme|ergebnis|gesamt\w+):?"
_MEAN = r"(average|mean):?"


def drop_totals(rows: Rows, drafts: list[Draft], typed: list[tuple[ColumnType, pl.Series]]) -> bool:
    """Says whether any were left out. `typed` has the type and the values of each draft."""
    numbers = [values for kind, values in typed if kind == "number"]
    labels = [values for kind, values in typed if kind in ("category", "text")]
    for column, (_, values) in zip(drafts, typed, strict=True):
        if column.text.count() > values.count():  # such as 'Total' under a column of years
            labels.append(blanked(column.text, values.is_not_null()))
    named = _labelled(labels, rf"(?:^|\s)(?:{_TOTAL}|{_SUM})(?:$|\s)", rows.frame.height)
    is_last = np.arange(len(named)) == len(named) - 1
    closing = _closing_label(labels) if len(named) > 1 else None
    if closing is not None and _is_closing_total(closing, numbers, above=~(named | is_last)):
        return _leave_out(rows, is_last)
    # A pivot table leaves a total's first label empty, and SQL's ROLLUP its later ones.
    gaps = [text.is_null().to_numpy() for text in labels[:LABEL_COLUMNS]]
    unnamed = gaps[:1] + [np.logical_or.reduce(gaps)] * any(each.any() for each in gaps[1:])
    for suspects, least_parts in ((named, 1), *((each, 2) for each in unnamed)):
        if 0 < (count := suspects.sum()) <= len(suspects) / 2 and numbers:
            summing = _hold_sums(numbers, suspects, least_parts)
            # One match among many suspects is chance, as are a few in a single column.
            is_thin = len(numbers) < least_parts
            are_enough = summing.sum() == count > 2 if is_thin else 2 * summing.sum() > count
            if are_enough and (suspects is named or _are_beyond_chance(numbers, summing)):
                return _leave_out(rows, summing)
    sums = _sums_of_the_rest(numbers, row=-1)
    lone_sum = sums == 1 and len(named) > 10  # in a shorter table, that is too often chance
    stands_out = any(each[-1] is None and each.null_count() == 1 for each in (*labels, *numbers))
    if sums > 1 or (lone_sum and stands_out):
        return _leave_out(rows, is_last)
    if _sums_of_the_rest(numbers, row=0) > 1:
        return _leave_out(rows, is_last[::-1])
    doubtful = _labelled(labels, f"^(?:{_TOTAL})$", len(named))
    doubtful[-1] |= lone_sum or closing is not None
    if doubtful.any():
        message = (
            f"{_places(rows, doubtful).capitalize()} may hold totals, but too few figures show it, "
            "so it was kept. Remove it if it is not data."
        )
        rows.warnings.append(Notice("totals_row", message))
    return False


def _are_beyond_chance(numbers: list[pl.Series], summing: Bools) -> bool:
    """A sum of small counts near n is met by chance about once in n."""
    figures = np.abs([column.cast(pl.Float64).to_numpy()[summing] for column in numbers])
    odds = np.where(figures % 1 > 0, FRACTION_ODDS, 1) * figures
    return bool(np.log(odds[odds > 1]).sum() >= math.log(LEAST_ODDS))


def _labelled(labels: list[pl.Series], pattern: str, height: int) -> Bools:
    matching = np.zeros(height, dtype=bool)
    for text in labels[:LABEL_COLUMNS]:
        distinct = text.unique()
        if len(found := distinct.filter(distinct.str.contains(f"(?i){pattern}"))):
            matching |= text.is_in(found.to_list()).fill_null(False).to_numpy()
    return matching


def _closing_label(labels: list[pl.Series]) -> pl.Series | None:
    """The column that ends in a word for a total. A level that other rows have too is data."""
    for text in [text for text in labels if text[-1]][:2]:
        if re.fullmatch(rf"(?i)({_TOTAL}|{_SUM}|{_MEAN})( \w+)?:?", text[-1]):
            return text if (text == text[-1]).sum() == 1 else None
    return None


def _is_closing_total(label: pl.Series, numbers: list[pl.Series], above: Bools) -> bool:
    """Whether most figures are means or, beside the word 'total', larger than all above them."""
    is_outright = re.fullmatch(_TOTAL, label[-1], re.IGNORECASE) is not None
    if is_outright and label.count() == 1:  # as under a column of years
        return True
    agreeing = []
    for column in numbers if is_outright or re.match(_MEAN, label[-1], re.IGNORECASE) else ():
        parts = column.filter(above).drop_nulls().to_numpy()
        if column[-1] is not None and len(parts) and parts.min() < parts.max():
            is_mean = math.isclose(column[-1], parts.mean(), rel_tol=ROUNDING)
            agreeing.append(is_mean or (is_outright and column[-1] > parts.max()))
    return 2 * sum(agreeing) > len(agreeing)


def _places(rows: Rows, chosen: Bools) -> str:
    lines = [str(rows.line(row)) for row in np.flatnonzero(chosen)[:1000].tolist()]
    return f"{'line' if rows.first_line else 'row'} {listed(lines)}"


def _leave_out(rows: Rows, unwanted: Bools) -> bool:
    message = (
        f"Left out as totals of other rows: {_places(rows, unwanted)}, such as "
        f"{rows.shown(int(unwanted.argmax()))}. To keep them, set 'keep_totals'."
    )
    rows.warnings.append(Notice("totals_row", message))
    rows.drop(pl.Series(unwanted))
    return True


def _hold_sums(numbers: list[pl.Series], suspects: Bools, least_parts: int) -> Bools:
    """Which suspects equal the block above or below them, or all rows, in half of their figures."""
    at = np.flatnonzero(suspects)
    edges = np.r_[0, at, len(suspects)]
    sizes = np.diff(np.r_[0, np.cumsum(~suspects)][edges])
    agreeing, filled = np.zeros((3, len(at))), np.zeros(len(at))
    for column in numbers:
        values: Floats = column.cast(pl.Float64).to_numpy()
        with np.errstate(all="ignore"):
            running = np.r_[0, np.cumsum(np.where(suspects, 0, np.nan_to_num(values)))]
            blocks = np.where(sizes >= least_parts, np.diff(running[edges]), np.nan)
            sums = [blocks[:-1], blocks[1:], np.full(len(at), running[-1])]
            agreeing += np.isclose(values[at], sums, rtol=ROUNDING, atol=0) & (values[at] != 0)
        filled += ~np.isnan(values[at]) & (values[at] != 0)
    most = agreeing.max(axis=0)
    holds = (most >= min(least_parts, len(numbers))) & (2 * most >= filled)
    # A copy of the next row is no sum, and a single 1 + 2 = 3 beside other figures is chance.
    parts = np.choose(agreeing.argmax(axis=0), [sizes[:-1], sizes[1:], sizes.sum()])
    additions = (most * (parts - 1))[holds].sum()
    summing = np.zeros(len(suspects), dtype=bool)
    summing[at] = holds & (additions >= min(2, len(numbers)))
    return summing


def _sums_of_the_rest(numbers: list[pl.Series], row: int) -> int:
    """How many columns have their sum in the last row, or the first. 0 unless half of them do."""
    filled = [column for column in numbers if len(column) > 3 and column[row] is not None]
    summed = 0
    for column in filled:
        total, others = column[row], column.slice(row + 1, len(column) - 1)
        if total and math.isclose(total, others.sum(), rel_tol=1e-4) and (others != 0).sum() >= 3:
            shares = (others / total).abs().drop_nulls().top_k(3).sort().to_numpy()
            # Small whole numbers of either sign often add up to the next one by chance.
            telling = column.dtype.is_float() or shares[-1] < 1
            # So does a series that doubles, and a huge code for a gap that comes twice.
            doubles = np.allclose(shares, [1 / 8, 1 / 4, 1 / 2], rtol=ROUNDING)
            summed += telling and not (doubles or math.isclose(shares[-1], 1, rel_tol=1e-4))
    return summed if 2 * summed >= len(filled) else 0
