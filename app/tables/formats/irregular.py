"""Delimited text that Polars would refuse or misread, rewritten as plain CSV of one width."""

import csv
import re
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path

from app.config import Config
from app.errors import listed
from app.tables.formats.dialect import records
from app.tables.layout.margins import ROW_COUNT
from app.tables.limits import check_shape
from app.tables.table import WHITESPACE, unreadable
from app.tables.values.lone_cells import is_value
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


def escapes_quotes(lines: list[str]) -> bool:
    """With a backslash, as MySQL, Spark and R do."""
    return any(line.count('"') > 2 and _ESCAPED_QUOTE.search(line) for line in lines)


def with_doubled_quotes(source: Path, target: Path) -> Path:
    with source.open("rb") as lines, target.open("wb") as plain:
        for line in lines:
            plain.write(b"\\".join(piece.replace(b'\\"', b'""') for piece in line.split(b"\\\\")))
    return target


@dataclass
class Rewriting:
    body: Body
    blank_rows: list[int] = field(default_factory=list)
    _short: list[int] = field(default_factory=list)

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
        message = (
            f"Fewer fields than the header on line {listed(list(map(str, self._short)))}. The last "
            "columns there count as missing; check that no value has slipped into another column."
        )
        return [Notice("short_rows", message)] if self._short else []

    def _fitted(self, cells: list[str], line: int) -> list[str]:
        body, first = self.body, cells[0].strip() if cells else ""
        if line < body.first_data_line:
            return cells[: body.named]
        is_prose = bool(first) and not any(map(is_value, cells))
        is_note = is_prose or first.startswith("#") or ROW_COUNT.fullmatch(" ".join(cells))
        if is_note and (body.separator == WHITESPACE or first.startswith("#") or len(cells) == 1):
            return [" ".join(cells)]
        if any(cell.strip() for cell in cells[body.named :]):
            raise unreadable(
                f"Line {line} has {len(cells)} fields, and the table has {body.named} columns. "
                "Quote values that hold the separator, or set 'separator' or 'header_row'."
            )
        if len(cells) < body.named and first:
            self._short.append(line)
        return cells[: body.named]
