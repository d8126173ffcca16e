"""Finds the header among a sheet's or a file's first rows."""

import re
from collections import Counter
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise, takewhile, zip_longest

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
_PLAIN = re.compile(r"-?[0-9]+(\.[0-9]+)?")
_MISSING = frozenset(MARKS_AMONG_VALUES)
_UNITS = frozenset(("unit", "units", "einheit", "unité"))
# Units and type names, which no data row holds in all of its numeric columns.
_UNIT = re.compile(
    r"[\w°µ]+/[\w²³^]+|°\w?|%|deg\w{0,4}|[kmcµ]?[gms][23²³]?|h|min|[kM]?(Wh?|Pa|Hz|N|J)|m?[VA]|hPa"
    r"|m?bar|pp[mb]|days|hours|years|(int|float)[0-9]*|double|numeric|number|continuous"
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


@dataclass(frozen=True)
class Layout:
    header: Row | None  # at the last of its lines
    data: list[Row]  # of the sample
    warnings: list[Notice]
    joined: bool = False
    skipped: list[Notice] = field(default_factory=list)  # about the rows between header and data

    @property
    def header_row(self) -> int | None:
        """As an override would give it. None can name a header of several lines."""
        return None if self.joined else self.header.line if self.header else 0


def is_value(cell: str) -> bool:
    return len(cell) <= LONGEST_VALUE and (bool(_PLAIN.fullmatch(cell)) or _is_short_value(cell))


@lru_cache(maxsize=2**14)
def _is_short_value(cell: str) -> bool:
    return looks_numeric(cell) or (any(map(str.isdigit, cell)) and looks_like_date(cell))


def find_layout(sample: list[Row], header_row: int | None, *, spaced: bool = False) -> Layout:
    rows = [row for row in sample if row.filled]
    if not rows:
        raise no_rows()
    if header_row is None:
        return _Detector(rows, spaced).layout()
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

    def __init__(self, rows: list[Row], spaced: bool) -> None:
        self.spaced = spaced  # so that any line of prose has cells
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
        start = self._after_metadata(rows)
        self.metadata, self.rows = rows[:start], rows[start:]

    def _after_metadata(self, rows: list[Row]) -> int:
        """A small table above a larger one, set off by a gap or by its width, describes it."""
        for at in range((len(rows) - 1) // 2, 1, -1):
            row, before = rows[at], rows[at - 1]
            set_off = before.line + 1 < row.line or len(before.cells) != self.fields
            if set_off and self._names_all(row) and not self._counts(row)[0]:
                is_repeat = any(row.cells == earlier.cells for earlier in rows[:at])
                if not is_repeat and any(map(self._is_wide_data, rows[:at])):
                    return at
        return 0

    def layout(self) -> Layout:
        rows = self.rows
        header = self._plainer_header(self._header())
        if header is None:
            start = next((at for at, row in enumerate(rows) if self._is_wide_data(row)), 0)
            while start and self._is_sparse_data(rows[start - 1], len(rows[start].cells)):
                start -= 1
            message = (
                f"Line {rows[start].line} looks like data, so the columns are named column_1, "
                "column_2 and so on. If it holds their names, set 'header_row'."
            )
            return Layout(
                None,
                rows[start:],
                [Notice("no_header", message), *_above(self.metadata + rows[:start])],
            )
        top, names = self._joined(header)
        under = start = next(
            (at for at, row in enumerate(rows) if row.line > names.line), len(rows)
        )
        last = min(under + MOST_HEADER_ROWS - 1, len(rows) - 1)
        while start < last and self._is_units(rows[start]):
            start += 1
        if start == len(rows):
            raise no_rows()
        warnings = _above(self.metadata + rows[:top])
        skipped = [
            Notice(
                "row_skipped",
                f"Line {row.line} ({row}) looks like units or labels, and was left out. To keep "
                f"it, set 'header_row' to {names.line}.",
            )
            for row in rows[under:start]
        ]
        if joined := names is not rows[header]:
            message = (
                f"Lines {rows[top].line} to {names.line} were joined as the column names "
                f"({names}). To use one line alone, set 'header_row'."
            )
            warnings.append(Notice("header_joined", message))
        elif self.typed and not self._counts(names)[1]:
            message = (
                f"Line {names.line} ({names}) was taken as the column names. If it is data, set "
                "'header_row' to 0."
            )
            warnings.append(Notice("header_assumed", message))
        return Layout(names, rows[start:], warnings, joined, skipped)

    def _names_all(self, row: Row) -> bool:
        """Whether each numeric column gets a name of its own. An index needs none."""
        names = [row.cells[at] if at < len(row.cells) else "" for at in self.typed - {0}]
        named = not any(name.lower() in _MISSING for name in names)
        return named and len(set(names)) == len(names) and self._is_labels(row) and self._fits(row)

    def _fits(self, row: Row) -> bool:
        """R gives its row names no heading, and a separator may end each line of data."""
        return self.fields - 1 <= len(row.cells) <= self.fields or row.filled == self.width

    def _joined(self, at: int) -> tuple[int, Row]:
        """Where the header starts, and its names. Lines join when none names the columns alone."""
        rows = self.rows
        if self.spaced or self._names_all(rows[at]):
            return at, rows[at]
        for top, count in ((at, 2), (at - 1, 2), (at, 3), (at - 1, 3), (at - 2, 3)):
            tiers = rows[top : top + count]
            adjacent = (
                top >= 0 and top + count < len(rows) and tiers[-1].line - tiers[0].line < count
            )
            if not adjacent or any(row.comment or self._counts(row)[0] for row in tiers):
                continue
            if any(tiers[0].cells[1:]) and self._names_all(names := _stacked(tiers)):
                # pandas gives the name of the index a line of its own.
                below = rows[top + count]
                if not names.cells[0] and below.cells[0] and below.filled == 1:
                    names = Row(below.line, [below.cells[0], *names.cells[1:]])
                return top, names
        return at, rows[at]

    def _plainer_header(self, found: int | None) -> int | None:
        """A line of nothing but names wins over a doubtful one below it: that is messy data."""
        if self.spaced or (found is not None and self._is_only_names(self.rows[found])):
            return found
        above = self.rows[: 1 if found is None else found]
        alike = takewhile(
            lambda at: len(above[at].cells) == self.fields, reversed(range(len(above)))
        )
        return min((at for at in alike if self._is_only_names(above[at])), default=found)

    def _is_only_names(self, row: Row) -> bool:
        names = row.cells[not row.cells[0] :]
        plain = not any(is_value(name) or name.lower() in _MISSING for name in names)
        return plain and not row.comment and len(set(names)) == len(names) > 1

    def _header(self) -> int | None:
        rows = self.rows
        wide = [at for at, row in enumerate(rows) if self._is_wide(row)]
        first = next((at for at in wide if not rows[at].comment), wide[0])
        if not self.typed:
            fullest = max(rows[at].filled for at in wide[:10])
            return next(at for at in [first, *wide] if rows[at].filled >= fullest - (fullest > 2))
        is_data = [self._is_wide_data(row) for row in rows]
        if first == 0 and self._is_labels(rows[0]) and all(is_data[1:2]) and self._fits(rows[0]):
            return 0
        run = next((at for at in wide if all(is_data[at : at + DATA_RUN])), wide[-1])
        labels = [at for at in wide if at < run and self._is_labels(rows[at])]
        labels = [
            at
            for at in labels
            if rows[at].filled == self.width
            or not rows[at].comment
            or len(rows[at].cells) == self.fields
        ]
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

    def _naming_quality(self, row: Row) -> tuple[int, ...]:
        names = {cell for cell in row.cells if cell.strip("-=:+ ")}
        if self.spaced:  # prose comes above the names, and units below them
            named = bool(names) and not self._spells_units(row)
            return not row.comment, self._fits(row), named, row.line
        unnamed_index = not row.cells[0] and len(names) == len(row.cells) - 1 > 1
        return not row.comment, self._fits(row), len(names) + unnamed_index

    def _spells_units(self, row: Row) -> bool:
        cells = [cell for at, cell in enumerate(row.cells) if at in self.typed and cell.strip("-")]
        units = [len(cell) < 20 and (_UNIT.fullmatch(cell) or _is_aside(cell)) for cell in cells]
        return all(units) and (len(cells) > 1 or not "".join(cells).isalpha()) and bool(cells)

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
        if self._spells_units(row):
            return True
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


def _stacked(tiers: list[Row]) -> Row:
    """A name in an upper line spans the columns up to the next one, as a merged cell does."""
    spanning, names = [""] * len(tiers), []
    for cells in zip_longest(*(row.cells for row in tiers), fillvalue=""):
        first = next((level for level, cell in enumerate(cells) if cell), 0)
        spanning[first:] = cells[first:]
        names.append(" ".join(dict.fromkeys(filter(None, spanning))))
    return Row(tiers[-1].line, names)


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
