"""Delimited text that Polars would refuse or misread, rewritten as plain CSV of one width."""

import csv
import re
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path

from app.config import Config
from app.errors import listed
from app.tables.formats.dialect import records
from app.tables.layout.margins import ROW_COUNT, other_table
from app.tables.layout.row_kinds import is_value
from app.tables.limits import check_shape
from app.tables.table import WHITESPACE, unreadable
from app.tables.values.date_forms import looks_like_date
from app.tables.values.missing import MARKS_AMONG_VALUES
from engine.service_api import Notice

_ESCAPED_QUOTE = re.compile(r'(?<!\\)\\"(?!["\r\n,;\t|]|$)')


@dataclass(frozen=True)
class Body:
    """The rows of a file under its header."""

    path: Path
    separator: str
    first_line: int
    first_data_line: int  # after any units
    width: int
    named: int  # the columns that the header accounts for
    worded: list[int]  # the columns that hold no numbers or dates


def escapes_quotes(lines: list[str]) -> bool:
    """With a backslash, as MySQL, Spark and R do."""
    return any(line.count('"') > 2 and _ESCAPED_QUOTE.search(line) for line in lines)


def with_doubled_quotes(source: Path, target: Path) -> Path:
    with source.open("rb") as lines, target.open("wb") as plain:
        for line in lines:
            plain.write(b"\\".join(piece.replace(b'\\"', b'""') for piece in line.split(b"\\\\")))
    return target


def _with_timestamps_joined(cells: list[str]) -> list[str]:
    joined = cells[:1]
    for cell in cells[1:]:
        is_clock = ":" in cell and looks_like_date(f"{joined[-1]} {cell}")
        joined.append(f"{joined.pop()} {cell}" if is_clock else cell)
    return joined


@dataclass
class Rewriting:
    body: Body
    blank_rows: list[int] = field(default_factory=list)
    _short: list[int] = field(default_factory=list)
    _unsplit: list[int] = field(default_factory=list)
    _cut: list[int] = field(default_factory=list)
    end: int | None = None  # the row of the gap above another table

    def write(self, target: Path, config: Config) -> Body:
        body, line = self.body, self.body.first_line
        with (
            body.path.open(encoding="utf-8") as source,
            target.open("w", encoding="utf-8") as plain,
        ):
            writer = csv.writer(plain, lineterminator="\n")
            lines = islice(source, body.first_line - 1, None)
            for row, (line, cells) in enumerate(records(lines, body.separator, body.first_line)):
                if len(cells) != body.named:
                    if body.named > 1 and not "".join(cells).strip():
                        self.blank_rows.append(row)
                        cells = []  # Polars takes fewer characters for spaces than Python does
                    elif self._opens_wider_table(cells, row):
                        self.end = self.blank_rows[-1]
                        break
                    cells = self._fitted(cells, line)
                    check_shape(config, line - body.first_line - 1000, body.width)
                writer.writerow(cells + [""] * (body.width - len(cells)))
        with body.path.open("rb") as raw:
            raw.seek(-1, 2)
            ends_mid_line = raw.read() != b"\n"
        if self._short == [line] and ends_mid_line:
            raise unreadable(
                f"The file ends in the middle of line {line}, so it seems cut off. Send it again, "
                "or remove that line."
            )
        return replace(body, path=target, separator=",", first_line=1)

    def warnings(self) -> list[Notice]:
        said = {
            "Fewer fields than the header on line {}. The last columns there count as missing; "
            "check that no value has slipped into another column.": ("short_rows", self._short),
            "The fields on line {} do not fit the columns, so any values there count as missing. "
            "Quote text that holds spaces.": ("short_rows", self._unsplit),
            "Words after the last column were left out, on line {}.": ("long_rows", self._cut),
        }
        found = [
            Notice(code, message.format(listed(list(map(str, lines)))))
            for message, (code, lines) in said.items()
            if lines
        ]
        return found + ([other_table(self.body.first_line + self.end + 1)] if self.end else [])

    def _opens_wider_table(self, cells: list[str], row: int) -> bool:
        after_gap = bool(self.blank_rows) and 0 < self.blank_rows[-1] >= row - 2
        is_names = all(cell.strip() and not is_value(cell.strip()) for cell in cells)
        has_values = len(self.body.worded) < self.body.named
        spaced = self.body.separator == WHITESPACE
        return after_gap and has_values and len(cells) > self.body.named and is_names and not spaced

    def _fitted(self, cells: list[str], line: int) -> list[str]:
        body, first = self.body, cells[0].strip() if cells else ""
        if first.startswith("#"):
            return [" ".join(cells)]
        if line < body.first_data_line:
            return cells[: body.named]
        spaced = body.separator == WHITESPACE
        if spaced and len(joined := _with_timestamps_joined(cells)) == body.named < len(cells):
            return joined
        if spaced and (regrouped := self._regrouped(cells, line)):
            return regrouped
        worded = not is_value(first) or ROW_COUNT.fullmatch(first) is not None
        is_note = bool(first) and worded and not any(map(is_value, cells[1:2]))
        if is_note and spaced:
            if any(map(is_value, cells)):
                self._unsplit.append(line)
            return [" ".join(cells)]
        if any(cell.strip() for cell in cells[body.named :]):
            raise unreadable(
                f"Line {line} has {len(cells)} fields, and the table has {body.named} columns. "
                "Quote values that hold the separator, or set 'separator' or 'header_row'."
            )
        if len(cells) < body.named and first and not (is_note and len(cells) == 1):
            self._short.append(line)
        return cells[: body.named]

    def _regrouped(self, cells: list[str], line: int) -> list[str] | None:
        """Spare words belong to the one column of text, or are a remark after the numbers."""
        body, spare = self.body, len(cells) - self.body.named
        if spare <= 0 or len(body.worded) > 1 or len(body.worded) == body.named:
            return None
        at, size = (body.worded[0], spare + 1) if body.worded else (body.named, spare)
        words, others = cells[at : at + size], cells[:at] + cells[at + size :]
        # A number at the edge of the words may be the next column's.
        edges = [*words[:1] * (at > 0), *words[-1:] * (at + size < len(cells))]
        if any(map(is_value, edges)) or not all(
            is_value(cell) or cell.lower() in MARKS_AMONG_VALUES for cell in others
        ):
            return None
        if not body.worded:
            self._cut.append(line)
            return others
        return [*others[:at], " ".join(words), *others[at:]]
