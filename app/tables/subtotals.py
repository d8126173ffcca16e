"""Rows that hold the sums of others, found by their figures, wherever they stand."""

import math

import numpy as np
import polars as pl

from app.errors import listed, quoted
from app.tables.margins import TOTAL, Rows
from engine.service_api import Bools, Floats, Notice

LABEL_COLUMNS = 4  # the first ones that hold text
ROUNDING, SCREENED_ROWS = 5e-3, 10_000
_LABEL = rf"(?i)(?:^|\s)(?:{TOTAL.pattern})(?:$|\s)"


def drop_totals(rows: Rows, labels: list[pl.Series], numbers: list[pl.Series]) -> None:
    """`labels` is the text of the columns that have any, and `numbers` the numeric columns."""
    named = np.zeros(rows.frame.height, dtype=bool)
    for text in labels[:LABEL_COLUMNS]:
        distinct = text.unique()
        if len(found := distinct.filter(distinct.str.contains(_LABEL))):
            named |= text.is_in(found.to_list()).fill_null(False).to_numpy()
    # A pivot table leaves a total's first label empty, and SQL's ROLLUP its later ones.
    gaps = [text.is_null().to_numpy() for text in labels[:LABEL_COLUMNS]]
    unnamed = gaps[:1] + [np.logical_or.reduce(gaps)] * any(each.any() for each in gaps[1:])
    for suspects, least_parts in ((named, 1), *((each, 2) for each in unnamed)):
        if 0 < (count := suspects.sum()) <= len(suspects) / 2 and numbers:
            summing = _hold_sums(numbers, suspects, least_parts)
            # One match among many suspects is chance, as are a few in a single column.
            is_thin = len(numbers) < least_parts
            if summing.sum() == count > 2 if is_thin else 2 * summing.sum() > count:
                _leave_out(rows, summing)
                return
    if _sums_the_rest(numbers):
        rows.drop_totals()
    elif _sums_the_rest(numbers, row=0, least_columns=2):
        _leave_out(rows, np.arange(rows.frame.height) == 0)
    elif kept := _labelled_outright(labels, named):
        message = (
            f"Line {listed([str(rows.line(row)) for row in kept], 5)} is labelled as a total, but "
            "holds no sum of the rows beside it, so it was kept. Remove it if it is not data."
        )
        rows.warnings.append(
            Notice("totals_row", message if rows.first_line else f"Row{message[4:]}")
        )


def _labelled_outright(labels: list[pl.Series], named: Bools) -> list[int]:
    at = np.flatnonzero(named[:-1])[:100].tolist()  # the last row has had its warning
    cells = {row: [text[row] or "" for text in labels[:LABEL_COLUMNS]] for row in at}
    return [row for row in at if any(map(TOTAL.fullmatch, cells[row]))]


def _leave_out(rows: Rows, unwanted: Bools) -> None:
    at = np.flatnonzero(unwanted)
    first = ", ".join(str(cell) for cell in rows.frame.row(at[0]) if cell is not None)
    places = listed([str(rows.line(row)) for row in at[:1000].tolist()])
    message = (
        f"Left out as totals of other rows: {'line' if rows.first_line else 'row'} {places}, such "
        f"as {quoted(first)}. To keep them, set 'keep_totals'."
    )
    rows.warnings.append(Notice("totals_row", message))
    rows.drop(pl.Series(unwanted))


def _hold_sums(numbers: list[pl.Series], suspects: Bools, least_parts: int) -> Bools:
    """Which suspects equal the block above or below them, or all rows, in half of their figures."""
    head = suspects[:SCREENED_ROWS]
    if len(head) < len(suspects) and head.sum() > 1:  # which spares a long table with mere gaps
        starts = [column.head(SCREENED_ROWS) for column in numbers]
        if not _hold_sums(starts, head, least_parts).any():
            return np.zeros(len(suspects), dtype=bool)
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
    summing = np.zeros(len(suspects), dtype=bool)
    summing[at] = (most >= min(least_parts, len(numbers))) & (2 * most >= filled)
    return summing


def _sums_the_rest(numbers: list[pl.Series], row: int = -1, least_columns: int = 1) -> bool:
    """Whether the last row, or the first, holds the sums of most columns, rounding aside."""
    filled = [column for column in numbers if len(column) > 3 and column[row] is not None]
    summed = 0
    for column in filled:
        total, others = column[row], column.slice(row + 1, len(column) - 1)
        if total and math.isclose(total, others.sum(), rel_tol=1e-4):
            # Small whole numbers of either sign often add up to the next one by chance.
            telling = column.dtype.is_float() or (others.abs() < abs(total)).all()
            # One huge value, such as a code for a gap, equals the sum with its own repeat.
            telling = telling and not ((others - total).abs() <= 1e-4 * abs(total)).any()
            summed += telling and int((others != 0).sum()) >= 3
    enough = summed >= least_columns and 2 * summed >= len(filled)
    return enough and (summed > 1 or len(filled[0]) > 10)
