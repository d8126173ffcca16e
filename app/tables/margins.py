"""Rows that are not data: empty ones, comments, notes under the table, and totals."""

import re
from dataclasses import dataclass

import numpy as np
import polars as pl

from app.errors import listed, quoted
from app.tables.layout import is_value
from app.tables.missing import MARKS, MARKS_AMONG_VALUES
from app.tables.numbers import Spellings
from engine.service_api import Notice

MOST_CLOSING_ROWS = 20
ROW_COUNT = re.compile(r"\(\d+ rows?( affected)?\)")  # how database shells end a result
_TOTAL = re.compile(
    r"(grand |sub-?|overall )?(totals?|sums?|summe|gesamt(summe|ergebnis)?|insgesamt|totale?s?|"
    r"totaal|suma|somme|итого|всего|合计|合計|总计|합계):?",
    re.IGNORECASE,
)
# These also name ordinary items, such as the grade 'average' or the film 'Total Recall'.
_MAYBE_TOTAL = re.compile(rf"({_TOTAL.pattern}|average|mean|gesamt\w+)( \w+)?:?", re.IGNORECASE)
_NOTE = re.compile(r"[#`(*©]|.*: |(\S+ ){3}")
_RULE = r"^[-+=]*---[-+=]*$"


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
        return f"row {row} (line {self.line(row)})"

    def line(self, row: int) -> int:
        return (self.first_line or 0) + (row if self.kept is None else int(self.kept[row]))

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


def drop_margins(
    rows: Rows, names: list[str], droppable: list[int] | None, *, keep_totals: bool
) -> None:
    """Before types are decided, so that a label in the last row does not sway them.

    With `droppable`, only those empty rows go from inside the table.
    """
    if rows.first_line is not None:
        _drop_empty_and_comments(rows, droppable)
        _drop_repeated_headers(rows, names)
    for _ in range(min(MOST_CLOSING_ROWS, rows.frame.height - 1)):
        if not keep_totals and _is_total(rows.frame):
            rows.drop_totals()
        elif rows.first_line is not None and _is_note(rows.frame):
            rows.drop_last("row_skipped", "a note")
        else:
            break
    if rows.kept is not None:
        rows.kept = rows.kept.head(rows.frame.height)
    if not keep_totals and rows.frame.height > 1 and (labels := _total_labels(rows.frame)):
        message = (
            f"The last row is labelled {quoted(min(labels.values()))}, but holds no sum or mean "
            "of the rows above, so it was kept. Remove it if it is not data."
        )
        rows.warnings.append(Notice("totals_row", message))


def _drop_empty_and_comments(rows: Rows, droppable: list[int] | None) -> None:
    first, *others = rows.frame.get_columns()
    bare = pl.repeat(True, rows.frame.height, eager=True)
    for cells in sorted(others, key=lambda cells: cells.dtype == pl.String):
        bare &= is_blank(cells)
        if not bare.any():
            return
    empty = bare & is_blank(first)
    comments = pl.repeat(False, rows.frame.height, eager=True)
    if others and first.dtype == pl.String:
        hashed = first.str.starts_with("#") & ~first.is_in(MARKS)
        labelled = (hashed & ~bare).any()  # as with colours, or '#12'
        comments = (bare & ((hashed & (not labelled)) | first.str.contains(_RULE))).fill_null(False)
    unwanted = empty | comments
    last_kept = int((~unwanted).arg_true().max() or 0)  # type: ignore[arg-type]
    if droppable is not None:
        position = pl.int_range(rows.frame.height, eager=True)
        unwanted = comments | position.is_in(droppable) | (position > last_kept)
    if inside := unwanted.head(last_kept).arg_true().head(1000).to_list():
        lines = listed([str((rows.first_line or 0) + row) for row in inside])
        rows.warnings.append(Notice("empty_rows", f"Left out as empty or a comment: line {lines}."))
    rows.drop(unwanted)


def _drop_repeated_headers(rows: Rows, names: list[str]) -> None:
    """Exports that were joined end to end repeat their header."""
    named = [(cells, name) for cells, name in zip(rows.frame, names, strict=True) if name]
    if len(named) < 2 or any(cells.dtype != pl.String for cells, _ in named):
        return
    repeats = pl.repeat(True, rows.frame.height, eager=True)
    for cells, name in named:
        repeats &= (cells.str.strip_chars() == name).fill_null(False)
        if not repeats.any():
            return
    lines = listed([str(rows.line(row)) for row in repeats.arg_true().head(1000)])
    rows.warnings.append(Notice("row_skipped", f"Left out as a repeated header: line {lines}."))
    rows.drop(repeats)


def _last_words(frame: pl.DataFrame) -> dict[int, str]:
    last = enumerate(frame.row(-1))
    return {at: cell.strip() for at, cell in last if isinstance(cell, str) and cell.strip()}


def _total_labels(frame: pl.DataFrame) -> dict[int, str]:
    words = {at: cell for at, cell in _last_words(frame).items() if not is_value(cell)}
    return {
        at: cell
        for at, cell in list(words.items())[:2]
        # A level called 'Total' that other rows have too is data.
        if _MAYBE_TOTAL.fullmatch(cell) and (frame[:, at].str.strip_chars() == cell).sum() == 1
    }


def _is_total(frame: pl.DataFrame) -> bool:
    labels = _total_labels(frame)
    return bool(labels) and (
        any(_TOTAL.fullmatch(cell) or _holds_values(frame[:, at]) for at, cell in labels.items())
        or bool(_total_labels(frame.head(-1)))
        or _ends_in_sums_or_means(frame)
    )


def _ends_in_sums_or_means(frame: pl.DataFrame) -> bool:
    """In half the columns at least: among many, one is near its mean by chance."""
    agreeing = []
    for cells in frame:
        spellings = Spellings.of(cells.cast(pl.String).str.strip_chars())
        values = spellings.values(spellings.evidence or ".")
        above = values.head(-1).drop_nulls().to_numpy()
        if values[-1] is not None and len(above) and above.min() < above.max():
            figures = [above.sum(), above.mean()]
            agreeing.append(bool(np.isclose(values[-1], figures, rtol=5e-3, atol=0).any()))
    return any(agreeing) and 2 * sum(agreeing) >= len(agreeing)


def _first_cells(cells: pl.Series) -> list[str]:
    return [cell.strip() for cell in cells.head(-1).drop_nulls().head(20)]


def _holds_values(cells: pl.Series) -> bool:
    above = [cell for cell in _first_cells(cells) if cell.lower() not in MARKS_AMONG_VALUES]
    return sum(map(is_value, above)) >= len(above) / 2


def _is_note(frame: pl.DataFrame) -> bool:
    words = _last_words(frame)
    numbers = any(cell is not None and not isinstance(cell, str) for cell in frame.row(-1))
    if numbers or len(words) != 1:
        return False
    ((at, cell),) = words.items()
    if cell == "```" or ROW_COUNT.fullmatch(cell):
        return True
    if frame.width == 1 or cell.lower() in MARKS_AMONG_VALUES or is_value(cell):
        return False
    labels_are_alike = any(map(_NOTE.match, _first_cells(frame[:5, at])))
    return _holds_values(frame[:, at]) or (bool(_NOTE.match(cell)) and not labels_are_alike)


def sums_the_rest(numbers: list[pl.Series]) -> bool:
    """Whether the last row holds the sums of most numeric columns, rounding aside."""
    filled = [column for column in numbers if len(column) > 3 and column[-1] is not None]
    summed = 0
    for column in filled:
        above = column.head(-1).cast(pl.Float64)
        if np.isclose(column[-1], float(above.sum()), rtol=1e-4, atol=0):
            # Small whole numbers of either sign often add up to the next one by chance.
            telling = column.dtype.is_float() or (above.abs() < abs(column[-1])).all()
            summed += telling and column[-1] != 0 and int((above != 0).sum()) >= 3
    return summed > 0 and 2 * summed >= len(filled) and (summed > 1 or len(filled[0]) > 10)
