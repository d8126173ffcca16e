"""Tells whether a row of text is data, names or units."""

import re
from collections import Counter
from dataclasses import dataclass

from app.errors import quoted
from app.tables.values.lone_cells import is_value
from app.tables.values.missing import MARKS_AMONG_VALUES

_MISSING = frozenset(MARKS_AMONG_VALUES)
_UNITS = frozenset(("unit", "units", "einheit", "unité"))
# Units and type names, which no data row holds in all of its numeric columns.
_UNIT = re.compile(
    r"[\w°µ]+/[\w²³^]+|°\w?|%|deg\w{0,4}|[kmcµ]?[gms][23²³]?|h|min|[kM]?(Wh?|Pa|Hz|N|J)|m?[VA]|hPa"
    r"|m?bar|pp[mb]|days|hours|years|yr|mo|dy|hr|mn|sec|ft|nmi|(int|float)[0-9]*|double|numeric|number|continuous"
)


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


def is_only_names(row: Row) -> bool:
    names = row.cells[not row.cells[0] :]
    plain = not any(is_value(name) or name.lower() in _MISSING for name in names)
    return plain and not row.comment and len(set(names)) == len(names) > 1


class RowKinds:
    """Columns that hold numbers or dates lower down show which rows are data and which labels."""

    def __init__(self, rows: list[Row]) -> None:
        lower = [row for row in rows[len(rows) // 2 :] if not row.comment] or rows
        widest = max(row.filled for row in lower)
        lower = [row for row in lower if 2 * row.filled >= widest][-40:]
        self.width = Counter(row.filled for row in lower).most_common(1)[0][0]
        self.fields = Counter(len(row.cells) for row in lower).most_common(1)[0][0]
        votes = Counter[int]()
        for row in lower:
            for at, cell in enumerate(row.cells):
                if cell.lower() not in _MISSING:
                    votes[at] += 1 if is_value(cell) else -1
        self.typed = {at for at, vote in votes.items() if vote > 0}

    def names_all(self, row: Row) -> bool:
        return self.tells_apart(row) and self.is_labels(row)

    def tells_apart(self, row: Row) -> bool:
        """Whether each numeric column gets a name of its own. An index needs none."""
        names = [row.cells[at] if at < len(row.cells) else "" for at in self.typed - {0}]
        named = not any(name.lower() in _MISSING for name in names)
        return named and len(set(names)) == len(names) and self.fits(row)

    def fits(self, row: Row) -> bool:
        """R gives its row names no heading, and a separator may end each line of data."""
        return self.fields - 1 <= len(row.cells) <= self.fields or row.filled == self.width

    def spells_units(self, row: Row) -> bool:
        cells = [cell for at, cell in enumerate(row.cells) if at in self.typed and cell.strip("-")]
        units = [len(cell) < 20 and (_UNIT.fullmatch(cell) or _is_aside(cell)) for cell in cells]
        return all(units) and (len(cells) > 1 or not "".join(cells).isalpha()) and bool(cells)

    def typed_cells(self, row: Row) -> list[str]:
        typed = (cell for at, cell in enumerate(row.cells) if at in self.typed)
        return [cell for cell in typed if cell.lower() not in _MISSING]

    def counts(self, row: Row) -> tuple[int, int]:
        """How many of the typed columns hold a value in this row, and how many a word."""
        values = sum(map(is_value, cells := self.typed_cells(row)))
        return values, len(cells) - values

    def is_wide(self, row: Row) -> bool:
        unnamed_index = self.width == 2 and len(row.cells) == 2 and not row.cells[0]
        return 2 * row.filled > self.width or unnamed_index

    def is_remark(self, row: Row) -> bool:
        """A comment may be the header, but only if it has the table's width."""
        return row.comment and row.filled != self.width and len(row.cells) != self.fields

    def is_wide_data(self, row: Row) -> bool:
        values, words = self.counts(row)
        return self.is_wide(row) and not row.comment and values > words

    def is_sparse_data(self, row: Row, width: int) -> bool:
        values, words = self.counts(row)
        return len(row.cells) == width and not row.comment and values > words

    def is_labels(self, row: Row) -> bool:
        values, words = self.counts(row)
        return words > 0 and words >= values

    def is_units(self, row: Row) -> bool:
        """A row that names an item, or holds a reading such as <0.1, is data."""
        values, words = self.counts(row)
        labels = [cell for at, cell in enumerate(row.cells) if at not in self.typed]
        if values or any(cell.startswith(("<", ">", "≤", "≥")) for cell in row.cells):
            return False
        if self.spells_units(row) or not "".join(row.cells).strip("-"):
            return True
        if not all(_is_aside(cell) or cell.lower() in _MISSING | _UNITS for cell in labels):
            return False
        return any(map(_is_aside, row.cells)) or (words > 0 and len(row.cells) > 1)


def _is_aside(cell: str) -> bool:
    return cell.startswith(("(", "[", "---", ":--")) and cell.lower() not in _MISSING
