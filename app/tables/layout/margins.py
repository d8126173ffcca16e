"""Rows that are not data: empty ones, comments, and notes under the table."""

import re
from itertools import pairwise

import polars as pl

from app.errors import listed
from app.tables.rows import Rows
from app.tables.values.lone_cells import is_value
from app.tables.values.missing import MARKS, MARKS_AMONG_VALUES
from engine.service_api import Notice

MOST_CLOSING_ROWS = 20
ROW_COUNT = re.compile(r"\(\d+ rows?( affected)?\)")  # how database shells end a result
_NOTE = re.compile(r"[#`(*©]|.*: |(\S+ ){3}")
RULE = r"^[-+=]*---[-+=]*$"


def is_blank(cells: pl.Series) -> pl.Series:
    if cells.dtype != pl.String:
        return cells.is_null()
    return cells.str.strip_chars().fill_null("") == ""


def drop_margins(rows: Rows, names: list[str], above_data: int) -> None:
    """Before types are decided, so that these rows do not sway them."""
    if above_data:
        rows.drop(pl.int_range(rows.frame.height, eager=True) < above_data)
    if rows.first_line is not None:
        _drop_repeated_headers(rows, names)
        _drop_empty_and_comments(rows)


def drop_closing_notes(rows: Rows) -> None:
    """Such as a source, or a database shell's count of rows."""
    for last in range(rows.frame.height - 1, 0, -1)[:MOST_CLOSING_ROWS]:
        if rows.first_line is None or not _is_note(rows.frame):
            break
        message = f"{rows.place(last).capitalize()} looks like a note, and was left out"
        rows.warnings.append(Notice("row_skipped", f"{message}: {rows.shown(last)}."))
        rows.drop(pl.int_range(last + 1, eager=True) == last)


def bare_rows(frame: pl.DataFrame) -> pl.Series:
    """Those with nothing after their first cell."""
    bare = pl.repeat(True, frame.height, eager=True)
    for cells in sorted(frame.get_columns()[1:], key=lambda cells: cells.dtype == pl.String):
        bare = bare & is_blank(cells) if bare.any() else bare
    return bare


def _drop_empty_and_comments(rows: Rows) -> None:
    if not (bare := bare_rows(rows.frame)).any():
        return
    first, *others = rows.frame.get_columns()
    empty = bare & is_blank(first)
    comments = pl.repeat(False, rows.frame.height, eager=True)
    if others and first.dtype == pl.String:
        hashed = first.str.starts_with("#") & ~first.is_in(MARKS)
        labelled = (hashed & ~bare).any()  # as with colours, or '#12'
        comments = (bare & ((hashed & (not labelled)) | first.str.contains(RULE))).fill_null(False)
    unwanted = empty | comments
    if (found := _second_table(rows.frame, empty)) is not None:
        rows.warnings.append(other_table(rows.line(found)))
        unwanted |= pl.int_range(rows.frame.height, eager=True) >= found
    last_kept = int((~unwanted).arg_true().max() or 0)  # type: ignore[arg-type]
    if inside := unwanted.head(last_kept).arg_true().head(1000).to_list():
        lines = listed([str(rows.line(row)) for row in inside])
        rows.warnings.append(Notice("empty_rows", f"Left out as empty or a comment: line {lines}."))
    rows.drop(unwanted)


def _second_table(frame: pl.DataFrame, empty: pl.Series) -> int | None:
    """The row where a smaller table starts: after a gap and perhaps a title, names over values."""
    if any(cells.dtype != pl.String for cells in frame) or not empty.any():
        return None
    typed = [at for at, cells in enumerate(frame) if _first_cells(cells) and _holds_values(cells)]
    starts = (empty.shift(1, fill_value=False) & ~empty).arg_true()
    for start in starts.filter(2 * starts > frame.height).tail(MOST_CLOSING_ROWS):
        opening = [
            [(cell or "").strip() for cell in row] for row in frame[start : start + 4].rows()
        ]
        for names, values in pairwise(opening):
            words = [names[at] for at in typed if names[at].lower() not in MARKS_AMONG_VALUES]
            if sum(map(bool, names)) > 1 or frame.width == 1:
                if words and not any(map(is_value, names)) and any(map(is_value, values)):
                    return int(start)
                break
    return None


def other_table(line: int) -> Notice:
    message = (
        f"Another table starts on line {line}, and was left out. Send it as a file of its own."
    )
    return Notice("row_skipped", message)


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


def _first_cells(cells: pl.Series) -> list[str]:
    return [cell.strip() for cell in cells.head(-1).drop_nulls().head(20)]


def _holds_values(cells: pl.Series) -> bool:
    above = [cell for cell in _first_cells(cells) if cell.lower() not in MARKS_AMONG_VALUES]
    return sum(map(is_value, above)) >= len(above) / 2


def _is_note(frame: pl.DataFrame) -> bool:
    last = enumerate(frame.row(-1))
    words = {at: cell.strip() for at, cell in last if isinstance(cell, str) and cell.strip()}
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
