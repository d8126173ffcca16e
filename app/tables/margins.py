"""Rows that are not data: empty ones, comments, notes under the table, and totals."""

import re
from dataclasses import dataclass

import numpy as np
import polars as pl

from app.errors import listed, quoted
from app.tables.layout import is_value
from app.tables.missing import MARKS
from engine.errors import Notice

MOST_CLOSING_ROWS = 20
_TOTAL = re.compile(
    r"(grand |sub-?|overall )?(totals?|sums?|average|mean|summe|gesamt\w*|insgesamt|totale?s?|"
    r"totaal|suma|somme|итого|всего|合计|合計|总计|합계)( \w+)?:?",
    re.IGNORECASE,
)
_NOTE = re.compile(r"[#`(*©]|.*: |(\S+ ){3}")


@dataclass
class Rows:
    """A table's rows, with where each came from."""

    frame: pl.DataFrame
    first_line: int | None
    warnings: list[Notice]
    kept: pl.Series | None = None  # positions in the file's rows, once some are dropped

    def place(self, row: int) -> str:
        if self.first_line is None:
            return f"row {row}"
        return f"row {row} (line {self.first_line + self._source(row)})"

    def _source(self, row: int) -> int:
        return row if self.kept is None else int(self.kept[row])

    def drop(self, unwanted: pl.Series) -> None:
        if unwanted.any():
            self.kept = (~unwanted).arg_true() if self.kept is None else self.kept.filter(~unwanted)
            self.frame = self.frame.filter(~unwanted)

    def drop_last(self, code: str, kind: str, remedy: str = "") -> None:
        cells = [str(cell) for cell in self.frame.row(-1) if cell is not None]
        message = f"{self.place(self.frame.height - 1)} looks like {kind}, and was left out: "
        self.warnings.append(Notice(code, f"R{message[1:]}{quoted(', '.join(cells))}.{remedy}"))
        self.frame = self.frame.head(-1)

    def drop_totals(self) -> None:
        self.drop_last("totals_row", "totals", " To keep it, set 'keep_totals'.")


def is_blank(cells: pl.Series) -> pl.Series:
    if cells.dtype != pl.String:
        return cells.is_null()
    return cells.str.strip_chars().fill_null("") == ""


def drop_margins(rows: Rows, *, keep_totals: bool) -> None:
    """Before types are decided, so that a label in the last row does not sway them."""
    if rows.first_line is not None:
        _drop_empty_and_comments(rows)
    for _ in range(min(MOST_CLOSING_ROWS, rows.frame.height - 1)):
        if not keep_totals and _is_labelled_total(rows.frame):
            rows.drop_totals()
        elif rows.first_line is not None and _is_note(rows.frame):
            rows.drop_last("row_skipped", "a note")
        else:
            break
    if rows.kept is not None:
        rows.kept = rows.kept.head(rows.frame.height)


def _drop_empty_and_comments(rows: Rows) -> None:
    first, *others = rows.frame.get_columns()
    bare = pl.repeat(True, rows.frame.height, eager=True)
    for cells in sorted(others, key=lambda cells: cells.dtype == pl.String):
        bare &= is_blank(cells)
        if not bare.any():
            return
    empty = bare & is_blank(first)
    comments = pl.repeat(False, rows.frame.height, eager=True)
    if others and first.dtype == pl.String:
        comments = (bare & first.str.starts_with("#") & ~first.is_in(MARKS)).fill_null(False)
    unwanted = empty | comments
    last_kept = int((~unwanted).arg_true().max() or 0)  # type: ignore[arg-type]
    if inside := unwanted.head(last_kept).arg_true().head(1000).to_list():
        lines = listed([str((rows.first_line or 0) + row) for row in inside])
        rows.warnings.append(Notice("empty_rows", f"Left out as empty or a comment: line {lines}."))
    rows.drop(unwanted)


def _last_words(frame: pl.DataFrame) -> dict[int, str]:
    last = enumerate(frame.row(-1))
    return {at: cell.strip() for at, cell in last if isinstance(cell, str) and cell.strip()}


def _is_labelled_total(frame: pl.DataFrame) -> bool:
    words = {at: cell for at, cell in _last_words(frame).items() if not is_value(cell)}
    return any(
        # A level called 'Total' that other rows have too is data.
        _TOTAL.fullmatch(cell) and (frame[:, at].str.strip_chars() == cell).sum() == 1
        for at, cell in list(words.items())[:2]
    )


def _is_note(frame: pl.DataFrame) -> bool:
    words = _last_words(frame)
    numbers = any(cell is not None and not isinstance(cell, str) for cell in frame.row(-1))
    if numbers or len(words) != 1 or frame.width == 1:
        return False
    ((at, cell),) = words.items()
    above = [each.strip() for each in frame[:, at].head(20).drop_nulls()]
    among_values = sum(map(is_value, above)) > len(above) / 2
    return cell not in MARKS and not is_value(cell) and (among_values or bool(_NOTE.match(cell)))


def sums_the_rest(numbers: list[pl.Series]) -> bool:
    """Whether the last row holds the sums of most numeric columns, rounding aside."""
    filled = [column for column in numbers if len(column) > 3 and column[-1] is not None]
    summed = 0
    for column in filled:
        above = column.head(-1).cast(pl.Float64)
        if np.isclose(column[-1], float(above.sum()), rtol=1e-4, atol=0):
            summed += column[-1] != 0 and int((above != 0).sum()) >= 3
    return summed > 0 and 2 * summed >= len(filled) and (summed > 1 or len(filled[0]) > 10)
