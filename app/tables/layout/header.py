"""Finds the header among a sheet's or a file's first rows."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import islice, pairwise, takewhile, zip_longest

from app.errors import InvalidError
from app.tables.layout.row_kinds import Row, RowKinds, is_only_names
from app.tables.table import no_rows
from app.tables.values.date_forms import looks_like_date
from app.tables.values.lone_cells import is_value
from app.tables.values.missing import LIKELY_MARK
from engine.service_api import Notice

SAMPLE_ROWS = 200
DATA_RUN = 3
MOST_HEADER_ROWS = 3
_YEAR = re.compile("(18|19|20|21)[0-9]{2}")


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


def layout_of(rows: Iterable[Iterable[str | None]], header_row: int | None) -> Layout:
    """Of rows that come as cells, from a sheet or from JSON."""
    top = enumerate(islice(rows, SAMPLE_ROWS + (header_row or 0)), 1)
    sample = [Row(line, [(cell or "").strip() for cell in cells]) for line, cells in top]
    return find_layout(sample, header_row)


class _Detector:
    def __init__(self, rows: list[Row], spaced: bool) -> None:
        self.spaced = spaced  # so that any line of prose has cells
        self.kinds = RowKinds(rows)
        start = self._after_metadata(rows)
        self.metadata, self.rows = rows[:start], rows[start:]

    def _after_metadata(self, rows: list[Row]) -> int:
        """A small table above a larger one, set off by a gap or by its width, describes it."""
        for at in range((len(rows) - 1) // 2, 1, -1):
            row, before = rows[at], rows[at - 1]
            set_off = before.line + 1 < row.line or len(before.cells) != self.kinds.fields
            set_off |= all(earlier.filled <= 2 < row.filled for earlier in rows[:at])
            if set_off and self.kinds.names_all(row) and not self.kinds.counts(row)[0]:
                is_repeat = any(row.cells == earlier.cells for earlier in rows[:at])
                if not is_repeat and any(map(self.kinds.is_wide_data, rows[:at])):
                    return at
        return 0

    def layout(self) -> Layout:
        rows = self.rows
        header = self._plainer_header(self._header())
        if header is not None and self._has_values_of_columns(header):
            header = None
        elif header is not None and self._is_title(header):
            header += 1
        if header is None:
            start = next((at for at, row in enumerate(rows) if self.kinds.is_wide_data(row)), 0)
            while start and self.kinds.is_sparse_data(rows[start - 1], len(rows[start].cells)):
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
        while start < last and self.kinds.is_units(rows[start]):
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
        values, words = self.kinds.counts(names)
        if joined := names is not rows[header]:
            message = (
                f"Lines {rows[top].line} to {names.line} were joined as the column names "
                f"({names}). To use one line alone, set 'header_row'."
            )
            warnings.append(Notice("header_joined", message))
        elif self.kinds.typed and (values or not words):
            message = (
                f"Line {names.line} ({names}) was taken as the column names. If it is data, set "
                "'header_row' to 0."
            )
            warnings.append(Notice("header_assumed", message))
        return Layout(names, rows[start:], warnings, joined, skipped)

    def _has_values_of_columns(self, at: int) -> bool:
        """Names seldom recur in their own columns, other than in a repeat of the whole header."""
        first, *below = self.rows[at:]
        others = [row.cells for row in below if row.cells != first.cells]
        recurring = {
            place
            for cells in others
            for place, (name, cell) in enumerate(zip(first.cells, cells, strict=False))
            if name and name == cell
        }
        return not self.kinds.typed and 2 * len(recurring) > first.filled

    def _is_title(self, at: int) -> bool:
        """A title may have as many cells as the table. The names under it are then no data."""
        below = self.rows[at + 2 :]
        if not below or len(self.kinds.typed) < 2 or not is_only_names(names := self.rows[at + 1]):
            return False
        cells = {cell for row in below for cell in row.cells}
        is_gaps = any(re.match(LIKELY_MARK, cell) for cell in names.cells)
        is_data = is_gaps or not cells.isdisjoint(names.cells)
        is_tier = not self.kinds.names_all(self.rows[at])
        return not (is_data or is_tier or self.kinds.is_units(names))

    def _joined(self, at: int) -> tuple[int, Row]:
        """Where the header starts, and its names. Lines join when none names the columns alone."""
        rows = self.rows
        if self.spaced or self.kinds.names_all(rows[at]):
            return at, rows[at]
        for top, count in ((at, 2), (at - 1, 2), (at, 3), (at - 1, 3), (at - 2, 3)):
            tiers = rows[top : top + count]
            adjacent = (
                top >= 0 and top + count < len(rows) and tiers[-1].line - tiers[0].line < count
            )
            if not adjacent or not all(map(self._may_be_tier, tiers)):
                continue
            has_years, names = any(self.kinds.counts(row)[0] for row in tiers), _stacked(tiers)
            serve = self.kinds.tells_apart if has_years else self.kinds.names_all
            if any(tiers[0].cells[1:]) and serve(names):
                # pandas gives the name of the index a line of its own.
                below = rows[top + count]
                if not names.cells[0] and below.cells[0] and below.filled == 1:
                    names = Row(below.line, [below.cells[0], *names.cells[1:]])
                return top, names
        return at, rows[at]

    def _may_be_tier(self, row: Row) -> bool:
        """Its only values may be years, as under Sales and Cost."""
        years = sum(_YEAR.fullmatch(cell) is not None for cell in row.cells)
        values = self.kinds.counts(row)[0]
        return not row.comment and (not values or (1 < values <= years and not all(row.cells)))

    def _plainer_header(self, found: int | None) -> int | None:
        """A line of nothing but names wins over a doubtful one below it: that is messy data."""
        if self.spaced or (found is not None and is_only_names(self.rows[found])):
            return found
        above = self.rows[: 1 if found is None else found]
        alike = takewhile(
            lambda at: len(above[at].cells) == self.kinds.fields, reversed(range(len(above)))
        )
        return min((at for at in alike if is_only_names(above[at])), default=found)

    def _header(self) -> int | None:
        rows = self.rows
        wide = [at for at, row in enumerate(rows) if self.kinds.is_wide(row)]
        first = next((at for at in wide if not rows[at].comment), wide[0])
        if not self.kinds.typed:
            fullest = max(rows[at].filled for at in wide[:10])
            return next(at for at in [first, *wide] if rows[at].filled >= fullest - (fullest > 2))
        is_data = [self.kinds.is_wide_data(row) for row in rows]
        named = [at for at in wide if self.kinds.is_labels(rows[at])]
        if first == 0 and first in named and all(is_data[1:2]) and self.kinds.fits(rows[0]):
            return 0
        run = next((at for at in wide if all(is_data[at : at + DATA_RUN])), wide[-1])
        labels = [at for at in named if at < run and not self.kinds.is_remark(rows[at])]
        if not labels:
            return first if self._has_numeric_names(first) else None
        # Words in the early rows make no header under data, or further down than one reaches.
        while any(
            (any(is_data[at : labels[-1]]) or labels[-1] - at >= MOST_HEADER_ROWS)
            and rows[labels[-1]].line - rows[at].line == labels[-1] - at
            and rows[at].filled + (not rows[at].cells[0]) >= rows[labels[-1]].filled
            and not (rows[at].comment or self.kinds.counts(rows[at])[0])
            for at in labels[:-1]
        ):
            labels.pop()
        block = [labels.pop()]
        while labels and len(block) < MOST_HEADER_ROWS:
            if rows[labels[-1]].line + 1 < rows[block[0]].line:
                break
            block.insert(0, labels.pop())
        return max(block, key=lambda at: self._naming_quality(rows[at]))

    def _naming_quality(self, row: Row) -> tuple[int, ...]:
        names = {cell for cell in row.cells if cell.strip("-=:+ ")}
        if self.spaced:  # prose comes above the names, and units below them
            named = bool(names) and not self.kinds.spells_units(row)
            return not row.comment, self.kinds.fits(row), named, row.line
        unnamed_index = not row.cells[0] and len(names) == len(row.cells) - 1 > 1
        return not row.comment, self.kinds.fits(row), len(names) + unnamed_index

    def _has_numeric_names(self, at: int) -> bool:
        """Whether a row of mostly numbers names the columns, as years or pandas's 0, 1, 2 do."""
        typed, *below = map(self.kinds.typed_cells, self.rows[at : at + 6])
        first = list(filter(is_value, typed))
        # A word among the numbers is a name, but one with a digit, such as 09S, may be a code.
        if any(not is_value(cell) and not any(map(str.isdigit, cell)) for cell in typed):
            return True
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
    """Years at any steps, or an evenly rising run such as wavelengths."""
    if not cells or not all(cell.isdecimal() and len(cell) < 9 for cell in cells):
        return False
    numbers = list(map(int, cells))
    steps = {after - before for before, after in pairwise(numbers)}
    is_run = len(numbers) > 2 and len(steps) == 1 and min(steps) > 0 and numbers[0] >= 100
    return is_run or (0 not in steps and all(map(_YEAR.fullmatch, cells)))


def _above(rows: list[Row]) -> list[Notice]:
    if not rows:
        return []
    message = (
        f"Left out above the table, up to line {rows[-1].line}: {rows[0]}"
        f"{' and more' if rows[1:] else ''}. If the table starts there, set 'header_row'."
    )
    return [Notice("lines_skipped", message)]
