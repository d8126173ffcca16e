"""CSV and its relatives. Polars reads a regular file; anything else is first rewritten as one."""

import re
from pathlib import Path

import polars as pl

from app.config import MIB, Config
from app.errors import quoted
from app.tables.formats.dialect import NO_SEPARATOR, find_separator, sample_rows
from app.tables.formats.irregular import Body, Rewriting, escapes_quotes, with_doubled_quotes
from app.tables.layout.header import SAMPLE_ROWS, Layout, find_layout
from app.tables.layout.margins import is_blank
from app.tables.layout.row_kinds import Row
from app.tables.limits import check_csv_rows, check_shape
from app.tables.lines import Lines
from app.tables.table import WHITESPACE, Cells, Format, ReadOptions, no_rows, slot, unreadable
from app.tables.values.lone_cells import is_value
from app.tables.values.numbers import marks_allowed
from app.tables.values.roles import is_id_name
from engine.service_api import Notice

LONGEST_LINE = 16 * MIB
_Schema = dict[str, type[pl.DataType]]
_PLAIN_NUMBER = re.compile(r"[-+]?(?:0|[1-9][0-9]{0,14})?(?:\.[0-9]*)?(?:[eE][-+]?[0-9]+)?")


def read_delimited(
    path: Path, folder: Path, options: ReadOptions, config: Config, *, as_text: bool
) -> Cells:
    lines = _first_lines(path, options.header_row or 0)
    if escapes_quotes(lines):
        path = with_doubled_quotes(path, folder / "unescaped")
        lines = _first_lines(path, options.header_row or 0)
    separator = options.separator or find_separator(lines)
    sample = sample_rows(lines, separator, SAMPLE_ROWS + (options.header_row or 0))
    check_shape(config, columns=max((row.filled for row in sample), default=0))
    warnings = _name_row_labels(sample, lines)
    layout = find_layout(sample, options.header_row, spaced=separator == WHITESPACE)
    names = _names(layout, warnings)
    check_shape(config, columns=len(names))
    body = _body(path, separator, sample, layout, len(names))
    check_csv_rows(config, path, lines_above=body.first_line - 1, columns=body.named)
    schema, shows_point = _schema(layout, body, options)
    text_schema: _Schema = dict.fromkeys(schema, pl.String)
    if options.columns or set(options.types.values()) - {"number"}:
        schema, shows_point = text_schema, False
    elif as_text or body.first_line < body.first_data_line:
        schema = text_schema
    spaced_quotes = any(re.search(f'(?:^|{re.escape(separator)}) +"', line) for line in lines)
    frame = None if separator == WHITESPACE or spaced_quotes else _read(body, schema, config)
    rewriting, text = Rewriting(body), None
    if frame is None or not _is_regular(frame, body):
        frame = _read(rewriting.write(folder / "regular", config), text_schema, config)
    elif (
        not as_text and (text := _lines(body, frame, names)) is None and pl.Float64 in frame.dtypes
    ):
        frame = _read(body, text_schema, config)
    if frame is None:
        raise unreadable("The file is not valid CSV. Save it again, or set 'separator'.")
    blank_rows = rewriting.blank_rows
    if body.named == 1:  # where a blank line is a missing value, unless it ends the file
        blank_rows = list(range(frame.height))[frame.height - _closing_blank_lines(path) :]
    found = Format(
        type="csv",
        separator=None if separator == NO_SEPARATOR else separator,
        decimal="." if shows_point else None,
        header_row=layout.header_row,
    )
    return Cells(
        frame,
        names + [""] * (body.width - len(names)),
        found,
        body.first_line,
        [*layout.warnings, *warnings, *rewriting.warnings()],
        blank_rows=blank_rows,
        above_data=body.first_data_line - body.first_line,
        skipped=layout.skipped,
        lines=text,
    )


def _lines(body: Body, frame: pl.DataFrame, names: list[str]) -> Lines | None:
    """If the file's own bytes can stand for its text."""
    unnamed = [cells for at, cells in enumerate(frame) if at >= len(names) or not names[at]]
    if frame.width == 1 or any(is_blank(cells).all() for cells in unnamed):
        return None
    lines = Lines.of(body.path, body.separator, body.first_line)
    return lines if len(lines.rows) == frame.height else None


def _closing_blank_lines(path: Path) -> int:
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - MIB, 0))
        tail = file.read()
    return max(tail[len(tail.rstrip()) :].count(b"\n") - 1, 0)


def _body(path: Path, separator: str, sample: list[Row], layout: Layout, names: int) -> Body:
    width = max(names, *(len(row.cells) for row in layout.data))
    named, data_line = names if layout.header else width, layout.data[0].line
    if layout.header:
        under = (
            row.line
            for row in sample
            if row.line > layout.header.line and (row.cells or named == 1)
        )
        first_line = min(under)
    else:
        gaps = {row.line for row in sample if not row.filled and len(row.cells) >= named}
        first_line = data_line
        while first_line - 1 in gaps:
            first_line -= 1
    return Body(path, separator, first_line, data_line, min(width, named + 50), named)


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


def _name_row_labels(sample: list[Row], lines: list[str]) -> list[Notice]:
    """R's write.table quotes its row names and gives them no heading."""
    if len(sample) > 1 and all(lines[row.line - 1].startswith('"') for row in sample):
        names, *data = sample
        labels = {row.cells[0] for row in data if len(row.cells) == len(names.cells) + 1}
        by_title = len(names.cells) == 1 and not any(map(is_value, data[0].cells))
        if len(labels) == len(data) and any(row.cells[-1] for row in data) and not by_title:
            names.cells.insert(0, "")
            return [_one_name_short(names.cells, data[0])]
    return []


def _one_name_short(names: list[str], row: Row) -> Notice:
    at, how = (0, "last column has none") if names[0] else (1, "first column is taken as row names")
    return Notice(
        "header_one_short",
        f"The header has one name fewer than the rows have fields, so the {how}, and "
        f"{quoted(names[at])} holds {quoted(row.cells[at])}. If that gives the columns the wrong "
        "names, add the missing name.",
    )


def _names(layout: Layout, warnings: list[Notice]) -> list[str]:
    if layout.header is None:
        return []
    names, data = list(layout.header.cells), layout.data
    # Row names with no heading, as R writes them with quote = FALSE.
    one_short = all(len(row.cells) == len(names) + 1 for row in data)
    labels = len({row.cells[0] for row in data}) == len(data)
    numbered = all(row.cells[0].isdecimal() for row in data)
    worded = not any(is_value(row.cells[0]) for row in data)
    if one_short and labels and (numbered or worded) and any(row.cells[-1] for row in data):
        names = [*names, ""] if numbered and is_id_name(names[0]) else ["", *names]
        warnings.append(_one_name_short(names, data[0]))
    return names


def _schema(layout: Layout, body: Body, options: ReadOptions) -> tuple[_Schema, bool]:
    """Which columns Polars may try as floats, and whether the sample shows a decimal point.

    This is only a short cut: one cell that does not fit has the file read again as text.
    """
    columns = [
        [row.cells[at] for row in layout.data if at < len(row.cells)] for at in range(body.width)
    ]
    marks = list(map(marks_allowed, {cell for cells in columns for cell in cells[:50]}))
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


def _read(body: Body, schema: _Schema, config: Config) -> pl.DataFrame | None:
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


def _is_regular(frame: pl.DataFrame, body: Body) -> bool:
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
