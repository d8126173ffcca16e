"""Finds the header among a sheet's or a file's first rows."""

from collections import Counter
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

from app.errors import InvalidError, quoted
from app.tables.date_forms import looks_like_date
from app.tables.missing import MARKS_AMONG_VALUES
from app.tables.numbers import looks_numeric
from app.tables.table import LONGEST_VALUE, no_rows
from engine.service_api import Notice

SAMPLE_ROWS = 200
DATA_RUN = 3
MOST_HEADER_ROWS = 3
YEARS = range(1800, 2200)
_MISSING = frozenset(MARKS_AMONG_VALUES)
_UNITS = frozenset(("unit", "units", "einheit", "unité"))


@dataclass(frozen=True)
class Row:
    line: int  # where it starts, from 1
    cells: list[str]
    comment: bool = False

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))

    def __str__(self) -> str:
        return quoted(", ".join(filter(None, self.cells)))


@dataclass(frozen=True)
class Layout:
    header: Row | None
    data: list[Row]  # of the sample
    warnings: list[Notice]

    @property
    def header_row(self) -> int:
        return self.header.line if self.header else 0


def is_value(cell: str) -> bool:
    return len(cell) <= LONGEST_VALUE and _is_short_value(cell)


@lru_cache(maxsize=2**14)
def _is_short_value(cell: str) -> bool:
    return looks_numeric(cell) or (any(map(str.isdigit, cell)) and looks_like_date(cell))


def find_layout(sample: list[Row], header_row: int | None) -> Layout:
    rows = [row for row in sample if row.filled]
    if not rows:
        raise no_rows()
    if header_row is None:
        return _Detector(rows).layout()
    header = next((row for row in rows if row.line == header_row), None)
    if header is None and header_row:
        raise InvalidError(
            "invalid_header_row",
            f"Line {header_row} holds no column names. Set 'header_row' to their line, counted "
            "from 1, or to 0 if there are none.",
        )
    data = [row for row in rows if row.line > header_row]
    if not data:
        raise no_rows()
    return Layout(header, data, [])


class _Detector:
    """Columns that hold numbers or dates lower down show which rows are data and which labels."""

    def __init__(self, rows: list[Row]) -> None:
        self.rows = rows
        lower = [row for row in rows[len(rows) // 2 :] if not row.comment] or rows
        widest = max(row.filled for row in lower)
        lower = [row for row in lower if 2 * row.filled >= widest][-40:]
        self.width = Counter(row.filled for row in lower).most_common(1)[0][0]
        votes = Counter[int]()
        for row in lower:
            for at, cell in enumerate(row.cells):
                if cell.lower() not in _MISSING:
                    votes[at] += 1 if is_value(cell) else -1
        self.typed = {at for at, vote in votes.items() if vote > 0}

    def layout(self) -> Layout:
        rows = self.rows
        header = self._header()
        if header is None:
            start = next((at for at, row in enumerate(rows) if self._is_wide_data(row)), 0)
            while start and self._is_sparse_data(rows[start - 1], len(rows[start].cells)):
                start -= 1
            message = (
                f"Line {rows[start].line} looks like data, so the columns are named column_1, "
                "column_2 and so on. If it holds their names, set 'header_row'."
            )
            return Layout(None, rows[start:], [Notice("no_header", message), *_above(rows[:start])])
        start = header + 1
        while start < min(header + MOST_HEADER_ROWS, len(rows) - 1) and self._is_units(rows[start]):
            start += 1
        if start == len(rows):
            raise no_rows()
        warnings = _above(rows[:header]) + [
            Notice(
                "row_skipped",
                f"Line {row.line} ({row}) looks like units or labels, and was left out. To keep "
                f"it, set 'header_row' to {rows[header].line}.",
            )
            for row in rows[header + 1 : start]
        ]
        if self.typed and not self._counts(rows[header])[1]:
            message = (
                f"Line {rows[header].line} ({rows[header]}) was taken as the column names. If it "
                "is data, set 'header_row' to 0."
            )
            warnings.append(Notice("header_assumed", message))
        return Layout(rows[header], rows[start:], warnings)

    def _header(self) -> int | None:
        rows = self.rows
        wide = [at for at, row in enumerate(rows) if self._is_wide(row)]
        first = next((at for at in wide if not rows[at].comment), wide[0])
        if not self.typed:
            fullest = max(rows[at].filled for at in wide[:10])
            return next(at for at in [first, *wide] if rows[at].filled >= fullest - (fullest > 2))
        is_data = [self._is_wide_data(row) for row in rows]
        if first == 0 and self._is_labels(rows[0]) and all(is_data[1:2]):
            return 0
        run = next((at for at in wide if all(is_data[at : at + DATA_RUN])), wide[-1])
        labels = [at for at in wide if at < run and self._is_labels(rows[at])]
        if not labels:
            return first if self._has_numeric_names(first) else None
        # A stray word in an early row of the table does not make that row a second header.
        while any(
            any(is_data[at : labels[-1]])
            and rows[labels[-1]].line - rows[at].line == labels[-1] - at
            and rows[at].filled + (not rows[at].cells[0]) >= rows[labels[-1]].filled
            and not (rows[at].comment or self._counts(rows[at])[0])
            for at in labels[:-1]
        ):
            labels.pop()
        top = len(labels) - 1
        while top and rows[labels[top - 1]].line + 1 == rows[labels[top]].line:
            top -= 1
        full = [at for at in labels[top:] if self._is_full(rows[at])]
        if len(full) > MOST_HEADER_ROWS:  # too many for a header: the data opens with words
            return full[0]
        block = [labels.pop()]
        while labels and len(block) < MOST_HEADER_ROWS:
            if rows[labels[-1]].line + 1 < rows[block[0]].line:
                break
            block.insert(0, labels.pop())
        return max(block, key=lambda at: self._naming_quality(rows[at]))

    def _naming_quality(self, row: Row) -> tuple[bool, int]:
        names = {cell for cell in row.cells if cell.strip("-=:+ ")}
        unnamed_index = not row.cells[0] and len(names) == len(row.cells) - 1 > 1
        return not row.comment, len(names) + unnamed_index

    def _counts(self, row: Row) -> tuple[int, int]:
        """How many of the typed columns hold a value in this row, and how many a word."""
        cells = [
            c for at, c in enumerate(row.cells) if at in self.typed and c.lower() not in _MISSING
        ]
        values = sum(map(is_value, cells))
        return values, len(cells) - values

    def _is_wide(self, row: Row) -> bool:
        unnamed_index = self.width == 2 and len(row.cells) == 2 and not row.cells[0]
        return 2 * row.filled > self.width or unnamed_index

    def _is_full(self, row: Row) -> bool:
        return not row.comment and row.filled + (not row.cells[0]) >= self.width

    def _is_wide_data(self, row: Row) -> bool:
        values, words = self._counts(row)
        return self._is_wide(row) and not row.comment and values > words

    def _is_sparse_data(self, row: Row, width: int) -> bool:
        values, words = self._counts(row)
        return len(row.cells) == width and not row.comment and values > words

    def _is_labels(self, row: Row) -> bool:
        values, words = self._counts(row)
        return words > 0 and words >= values

    def _is_units(self, row: Row) -> bool:
        """A row that names an item, or holds a reading such as <0.1, is data."""
        values, words = self._counts(row)
        labels = [cell for at, cell in enumerate(row.cells) if at not in self.typed]
        if values or any(cell.startswith(("<", ">", "≤", "≥")) for cell in row.cells):
            return False
        if not all(_is_aside(cell) or cell.lower() in _MISSING | _UNITS for cell in labels):
            return False
        return any(map(_is_aside, row.cells)) or (words > 0 and len(row.cells) > 1)

    def _has_numeric_names(self, at: int) -> bool:
        """Whether a row of mostly numbers names the columns, as years or pandas's 0, 1, 2 do."""
        if self._counts(self.rows[at])[1]:
            return True
        first, *below = (
            [cell for column, cell in enumerate(row.cells) if column in self.typed and cell]
            for row in self.rows[at : at + 6]
        )
        if not below or not first:
            return False
        if all(map(looks_like_date, first)):
            return not any(looks_like_date(cell) for cells in below for cell in cells)
        if first == [str(number) for number in range(len(first))]:
            whole = all(cell.isdecimal() for cells in below for cell in cells)
            likely = len(first) > 2 or not self.rows[at].cells[0] or (len(first) == 2 and not whole)
            return likely and first not in below
        beside_labels = len(first) > 1 or self.rows[at].filled > 1
        return beside_labels and _is_scale(first) and not any(map(_is_scale, below))


def _is_scale(cells: list[str]) -> bool:
    """Evenly rising years, or a longer run such as wavelengths."""
    if not cells or not all(cell.isdecimal() and len(cell) < 9 for cell in cells):
        return False
    numbers = list(map(int, cells))
    steps = {after - before for before, after in pairwise(numbers)}
    years = all(number in YEARS for number in numbers)
    even = len(steps) <= 1 and all(step > 0 for step in steps)
    return even and (years or (len(numbers) > 2 and numbers[0] >= 100))


def _is_aside(cell: str) -> bool:
    return cell.startswith(("(", "[", "---", ":--")) and cell.lower() not in _MISSING


def _above(rows: list[Row]) -> list[Notice]:
    if not rows:
        return []
    message = (
        f"Left out above the table, up to line {rows[-1].line}: {rows[0]}"
        f"{' and more' if rows[1:] else ''}. If the table starts there, set 'header_row'."
    )
    return [Notice("lines_skipped", message)]
