"""CSV and its relatives. Polars reads a regular file; anything else is first rewritten as one."""

import csv
import re
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import polars as pl

from app.config import MIB, Config
from app.errors import listed
from app.tables.dialect import NO_SEPARATOR, find_separator, records, sample_rows
from app.tables.encoding import Text
from app.tables.layout import SAMPLE_ROWS, Layout, Row, find_layout, is_value
from app.tables.limits import check_shape
from app.tables.margins import ROW_COUNT
from app.tables.numbers import marks_allowed
from app.tables.table import (
    WHITESPACE,
    Cells,
    Expectations,
    Format,
    ReadOptions,
    no_rows,
    slot,
    unreadable,
)
from engine.service_api import Notice

LONGEST_LINE = 16 * MIB
_PLAIN_NUMBER = re.compile(r"[-+]?(?:0|[1-9][0-9]{0,14})?(?:\.[0-9]*)?(?:[eE][-+]?[0-9]+)?")


@dataclass(frozen=True)
class _Body:
    """The data rows of a file."""

    path: Path
    separator: str
    first_line: int
    width: int
    named: int  # the columns that the header accounts for


def read_delimited(
    text: Text, folder: Path, options: ReadOptions, config: Config, expected: Expectations
) -> Cells:
    lines = _first_lines(text.path, options.header_row or 0)
    separator = options.separator or find_separator(lines)
    sample = sample_rows(lines, separator, SAMPLE_ROWS + (options.header_row or 0))
    check_shape(config, columns=max((row.filled for row in sample), default=0))
    _name_row_labels(sample, lines)
    layout = find_layout(sample, options.header_row)
    names = _names(layout)
    width = max(len(names), *(len(row.cells) for row in layout.data))
    check_shape(config, columns=len(names))
    named = len(names) if layout.header else width
    first_line = layout.data[0].line
    if expected.keeps_gaps and layout.header:
        gaps = {row.line for row in sample if not row.filled and len(row.cells) >= named}
        while first_line - 1 in gaps:
            first_line -= 1
    body = _Body(text.path, separator, first_line, min(width, named + 50), named)
    schema, shows_point = _schema(layout, body, options)
    as_text = any(kind != "number" for kind in (options.types | expected.types).values())
    if as_text or options.missing_values is not None:
        schema, shows_point = dict.fromkeys(schema, pl.String), False
    spaced_quotes = any(re.search(f'(?:^|{re.escape(separator)}) +"', line) for line in lines)
    frame = None if separator == WHITESPACE or spaced_quotes else _read(body, schema, config)
    warnings = list(layout.warnings)
    blank_rows: list[int] = []
    if frame is None or not _is_regular(frame, body):
        regular, short_lines, blank_rows = _rewritten(body, folder / "regular", config)
        frame = _read(regular, schema, config)
        if frame is None:
            raise unreadable("The file is not valid CSV. Save it again, or set 'separator'.")
        if short_lines:
            message = (
                f"Fewer fields than the header on line {listed(short_lines)}. The last columns "
                "there count as missing; check that no value has slipped into another column."
            )
            warnings.append(Notice("short_rows", message))
    found = Format(
        type="csv",
        separator=None if separator == NO_SEPARATOR else separator,
        decimal="." if shows_point else None,
        header_row=layout.header_row,
    )
    names += [""] * (body.width - len(names))
    return Cells(frame, names, found, body.first_line, warnings, blank_rows=blank_rows)


def _first_lines(path: Path, beyond: int) -> list[str]:
    lines: list[str] = []
    size = 0
    with path.open(encoding="utf-8") as file:
        while len(lines) < 3 * SAMPLE_ROWS + beyond and (size < MIB or len(lines) < 20 + beyond):
            line = file.readline(LONGEST_LINE)
            if len(line) == LONGEST_LINE:
                raise unreadable(f"Line {len(lines) + 1} is over 16 MiB long. Send a table.")
            if not line:
                break
            lines.append(line)
            size += len(line)
    if not lines:
        raise no_rows()
    return lines


def _name_row_labels(sample: list[Row], lines: list[str]) -> None:
    """R's write.table quotes its row names and gives them no heading."""
    if len(sample) > 1 and all(lines[row.line - 1].startswith('"') for row in sample):
        names, *data = sample
        labels = {row.cells[0] for row in data if len(row.cells) == len(names.cells) + 1}
        by_title = len(names.cells) == 1 and not any(map(is_value, data[0].cells))
        if len(labels) == len(data) and any(row.cells[-1] for row in data) and not by_title:
            names.cells.insert(0, "")


def _names(layout: Layout) -> list[str]:
    if layout.header is None:
        return []
    names, data = list(layout.header.cells), layout.data
    # Row names with no heading, as R writes them with quote = FALSE.
    one_short = all(len(row.cells) == len(names) + 1 for row in data)
    labels = len({row.cells[0] for row in data}) == len(data)
    numbered = all(row.cells[0].isdecimal() for row in data)
    worded = not any(is_value(row.cells[0]) for row in data)
    if one_short and labels and (numbered or worded) and any(row.cells[-1] for row in data):
        return ["", *names]
    return names


def _schema(
    layout: Layout, body: _Body, options: ReadOptions
) -> tuple[dict[str, type[pl.DataType]], bool]:
    """Which columns Polars may try as floats, and whether the sample shows a decimal point.

    This is only a short cut: one cell that does not fit has the file read again as text.
    """
    columns = [
        [row.cells[at] for row in layout.data if at < len(row.cells)] for at in range(body.width)
    ]
    marks = [marks_allowed(cell) for cells in columns for cell in cells[:50]]
    shows_point = {"."} in marks and {","} not in marks
    by_point = options.decimal == "." or (
        options.decimal is None and (shows_point or (body.separator == "," and {","} not in marks))
    )

    def plain(cells: list[str]) -> bool:
        maybe_codes = len({len(cell) for cell in cells if cell}) == 1 and all(
            cell.isdecimal() and len(cell) >= 4 for cell in cells if cell
        )
        return any(cells) and all(map(_PLAIN_NUMBER.fullmatch, cells)) and not maybe_codes

    types = [pl.Float64 if by_point and plain(cells) else pl.String for cells in columns]
    return {slot(at): kind for at, kind in enumerate(types)}, shows_point


def _read(body: _Body, schema: dict[str, type[pl.DataType]], config: Config) -> pl.DataFrame | None:
    most_rows = min(config.max_rows, config.max_decompressed_bytes // 8 // body.width + 2**20)
    small = body.path.stat().st_size < most_rows * body.width
    for types in (schema, dict.fromkeys(schema, pl.String)):
        try:
            return pl.read_csv(
                body.path,
                has_header=False,
                separator=body.separator,
                skip_lines=body.first_line - 1,
                schema=types,
                # Room for a few empty or closing lines, which do not count as rows.
                n_rows=None if small and body.width > 1 else most_rows + 1000,
                glob=False,
            )
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
            continue
    return None


def _is_regular(frame: pl.DataFrame, body: _Body) -> bool:
    """Whether every row surely has the header's fields: Polars pads short rows silently."""
    if any(cells.null_count() < frame.height for cells in frame.get_columns()[body.named :]):
        return False
    if not frame[:, body.named - 1].has_nulls():
        return True
    with body.path.open("rb") as file:
        for _ in range(body.first_line - 1):
            file.readline()
        chunks = iter(lambda: file.read(MIB), b"")
        separators = sum(chunk.count(body.separator.encode()) for chunk in chunks)
    texts = [cells for cells in frame if cells.dtype == pl.String]
    quoted = sum(
        int(cells.str.count_matches(body.separator, literal=True).sum()) for cells in texts
    )
    return separators - quoted == frame.height * (body.width - 1)


def _rewritten(body: _Body, target: Path, config: Config) -> tuple[_Body, list[str], list[int]]:
    """The rows as plain CSV of one width, the lines that were short, and the blank rows."""
    short: list[int] = []
    blank: list[int] = []
    line = body.first_line
    with body.path.open(encoding="utf-8") as source, target.open("w", encoding="utf-8") as plain:
        writer = csv.writer(plain, lineterminator="\n")
        lines = islice(source, body.first_line - 1, None)
        for row, (line, cells) in enumerate(records(lines, body.separator, body.first_line)):
            if len(cells) != body.named:
                if body.named > 1 and not "".join(cells).strip():
                    blank.append(row)
                cells = _fitted(cells, line, body, short)
                check_shape(config, line - body.first_line - 1000, body.width)
            writer.writerow(cells + [""] * (body.width - len(cells)))
    with body.path.open("rb") as raw:
        raw.seek(-1, 2)
        ends_mid_line = raw.read() != b"\n"
    if short == [line] and ends_mid_line:
        raise unreadable(
            f"The file ends in the middle of line {line}, so it seems cut off. Send it again, or "
            "remove that line."
        )
    return replace(body, path=target, separator=",", first_line=1), list(map(str, short)), blank


def _fitted(cells: list[str], line: int, body: _Body, short: list[int]) -> list[str]:
    first = cells[0].strip() if cells else ""
    worded = not is_value(first) or ROW_COUNT.fullmatch(first) is not None
    is_note = bool(first) and worded and not any(map(is_value, cells[1:2]))
    if first.startswith("#") or (is_note and body.separator == WHITESPACE):
        return [" ".join(cells)]
    if any(cell.strip() for cell in cells[body.named :]):
        raise unreadable(
            f"Line {line} has {len(cells)} fields, and the table has {body.named} columns. Quote "
            "values that hold the separator, or set 'separator' or 'header_row'."
        )
    if len(cells) < body.named and first and not (is_note and len(cells) == 1):
        short.append(line)
    return cells[: body.named]
