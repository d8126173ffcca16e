"""Splits delimited text into rows, and finds its separator."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice

from app.errors import InvalidError
from app.tables.layout.header import SAMPLE_ROWS
from app.tables.layout.row_kinds import Row
from app.tables.table import WHITESPACE, unreadable
from app.tables.values.date_forms import looks_like_date
from app.tables.values.lone_cells import is_value
from app.tables.values.missing import MARKS, MARKS_AMONG_VALUES
from app.tables.values.numbers import looks_numeric, marks_allowed

# On a tie the earlier wins: commas and spaces also occur inside numbers and words.
SEPARATORS = ("\t", ";", "|", ",", WHITESPACE)
MOST_TITLE_LINES = 30
NO_SEPARATOR = "\x1f"
_DECLARATION = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
_SPACED_NUMBERS = re.compile(r"[-+0-9.,/]++( ++[-+0-9.,]++)++")
_PAIRED_QUOTES = re.compile(r'[^"]*+(?:(?<![^,;\t| ])"[^"]*+"(?![^,;\t| \n])[^"]*+)*+')

csv.field_size_limit(2**24)


def records(
    lines: Iterable[str], separator: str, first_line: int = 1
) -> Iterator[tuple[int, list[str]]]:
    """Each record's line and cells. Stray quotes are text, unless they would swallow lines."""
    spaced = separator == WHITESPACE
    delimiter = " " if spaced else separator
    taken: list[str] = []

    def feed() -> Iterator[str]:
        for line in lines:
            if spaced:  # R's write.table escapes a quote with a backslash
                line = line.replace("\t", " ").replace('\\"', '""').strip() + "\n"
            taken.append(line)
            yield taken[-1]
        if taken:  # the reader asks for more inside an open quote
            taken.append("")

    number = first_line
    try:
        for cells in csv.reader(feed(), delimiter=delimiter, skipinitialspace=True):
            if len(taken) > 1:
                next(csv.reader(taken, delimiter=delimiter, skipinitialspace=True, strict=True))
            yield number, cells
            number += len(taken)
            taken.clear()
    except csv.Error:
        raise unreadable(
            f"A quote that opens on line {number} is never closed properly, so the file may be "
            "cut off. Close the quote, or double it if it is text."
        ) from None


def sample_rows(lines: list[str], separator: str, most: int = SAMPLE_ROWS) -> list[Row]:
    """The first rows. Leading comments are split too: one of them may be the header."""
    rows = []
    for number, line in enumerate(lines, 1):
        if _DECLARATION.fullmatch(line) or line.startswith("```") or not line.strip():
            continue
        if not _is_comment(line):
            break
        uncommented = line.lstrip("#").lstrip(" ")
        if not _PAIRED_QUOTES.fullmatch(uncommented):
            uncommented = uncommented.replace('"', "")
        rows += [Row(number, _tidy(cells), True) for _, cells in records([uncommented], separator)]
    else:
        return rows
    try:
        for line_number, cells in islice(records(lines[number - 1 :], separator, number), most):
            rows.append(Row(line_number, _tidy(cells)))
    except InvalidError:
        # The sample may end inside a quote. A real fault shows when the whole file is read.
        if len(rows) < 2:
            raise
    return rows


def _is_comment(line: str) -> bool:
    return re.match(r"#(?![,;\t|]| of )", line) is not None and not line.startswith(
        tuple(MARKS[1:])
    )


def _tidy(cells: list[str]) -> list[str]:
    return [cell.strip() for cell in cells]


def find_separator(lines: list[str]) -> str:
    if declared := _DECLARATION.fullmatch(lines[0]):
        return declared[1] if declared[1].isascii() and declared[1] != '"' else ","
    written = [line.strip().strip('"') for line in lines[:SAMPLE_ROWS] if line.strip()]
    if not any(line.strip(",;\t| ") for line in written):
        return ","
    spans_lines = any(line.count('"') % 2 for line in lines[:SAMPLE_ROWS])
    if not spans_lines and _is_one_column(written):
        return NO_SEPARATOR
    scores = {separator: _agreement(lines, separator) for separator in SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    if scores[WHITESPACE] >= scores[best] > 0 and _leaves_numbers_unsplit(lines, best):
        return WHITESPACE
    return best if scores[best] else NO_SEPARATOR


def _leaves_numbers_unsplit(lines: list[str], separator: str) -> bool:
    with suppress(InvalidError):
        rows = sample_rows(lines, separator)[-10:]
        return all(any(map(_holds_spaced_numbers, row.cells)) for row in rows)
    return False


def _holds_spaced_numbers(cell: str) -> bool:
    pieces = cell.split()
    return len(pieces) > 1 and all(map(marks_allowed, pieces[:50])) and not marks_allowed(cell)


def hidden_separator(name: str, cells: list[str]) -> str | None:
    """A sign that splits a lone column's name and each of its cells into as many fields."""
    for sign in dict.fromkeys(re.findall(r"[\t!#$&*,:;@^`|~¦§]", name)):
        widths = {len(re.sub('"[^"]*"', "", line).split(sign)) for line in [name, *cells]}
        if cells and len(widths) == 1 and not all(map(marks_allowed, cells)):
            return str(sign)
    return None


def _is_one_column(lines: list[str]) -> bool:
    """A single column of decimal commas or spelled dates must not be split."""
    start = next((at for at, line in enumerate(lines[:MOST_TITLE_LINES]) if is_value(line)), 0)
    heading, lines = lines[:start], lines[start:]
    names = [line for line in heading if line.lower() not in MARKS_AMONG_VALUES]
    if not names or names[-1].startswith("#") or re.search("[,;\t|]", names[-1]):
        return False
    spaced = (line for line in lines if " " in line)
    if " " in names[-1] and not all(map(_is_spaced_date, spaced)):
        return False
    lines = [line for line in lines if line.lower() not in MARKS_AMONG_VALUES]
    split = sum(_is_several_numbers(line) for line in lines)
    return sum(map(is_value, lines)) - split > 0.8 * len(lines)


def _is_spaced_date(line: str) -> bool:
    return looks_like_date(line) and not _SPACED_NUMBERS.fullmatch(line)


def _is_several_numbers(line: str) -> bool:
    return looks_numeric(line) and bool(re.search("[, ]", line)) and not marks_allowed(line)


def _agreement(lines: list[str], separator: str) -> float:
    """How many of the first lines this separator splits, mostly into the same number of cells."""
    try:
        rows = [row for row in sample_rows(lines, separator) if row.filled and not row.comment]
    except InvalidError:
        return 0.5 * any(separator in line for line in lines[:2])
    # By lines, because a wrong separator makes two rows of a field with a line break.
    widths = Counter[int]()
    for row in rows:
        if len(row.cells) > 1:
            widths[len(row.cells)] += 1 + sum(cell.count("\n") for cell in row.cells)
    if 2 * widths.total() < len(rows) or not widths:
        return 0
    agreeing = widths.most_common(1)[0][1]
    if separator != WHITESPACE:
        return agreeing + 0.9 * (widths.total() - agreeing)
    # Titles have spaces too, so only rows of full width count, and some cell must be a value.
    one_name = len(rows[0].cells) == 1 and not lines[rows[0].line - 1].startswith('"')
    if one_name and len({is_value(cell) for cell in rows[1].cells}) == 2:
        return 0  # a single column of labels such as 'Room 1'
    cells = [cell for row in rows[-10:] for cell in row.cells]
    separated = sum(cell[-1:] in ",;|" for cell in cells) > len(cells) / 4
    return agreeing if any(map(is_value, cells)) and not separated else 0
