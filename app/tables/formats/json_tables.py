"""JSON as records, as columns, in pandas's orientations, or one record a line."""

import re
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import orjson
import polars as pl

from app.config import Config
from app.errors import MalformedError, TooLargeError, quoted
from app.json_text import parse_json
from app.tables.layout.header import SAMPLE_ROWS, layout_of
from app.tables.limits import check_json_lines, check_shape, json_file_limits
from app.tables.table import Cells, Format, ReadOptions, no_rows, slot, unreadable
from app.tables.values.lone_cells import is_value
from app.tables.values.numbers import marked_as_stored
from engine.service_api import Notice

LINES_AT_ONCE = 20_000
WRAPPING_LEVELS = 6
_NAMES_KEY = re.compile("col(umn)?s|column_?names|fields|headers?|meta|schema", re.IGNORECASE)
_PREAMBLE = re.compile(rb"\A(?:\s*+(?:```|//|#).*+\n)++")
_OPENING = re.compile(
    rb'\s*+(?:\{\s*+["}]|\[\s*+(?:[\[{\]"]|[-0-9][-+0-9.eE]*\s*[,\]]\s*[-0-9]|$))'
)


def looks_like_json(path: Path) -> bool:
    """A header such as '[mm],[kg]' opens with a bracket too."""
    with path.open("rb") as file:
        head = file.read(4096)
    # JSON under a comment or a code fence must be refused as JSON, not split at its commas.
    return _OPENING.match(_PREAMBLE.sub(b"", head)) is not None


def read_json(path: Path, options: ReadOptions, config: Config) -> Cells:
    if _is_one_record_a_line(path):
        check_json_lines(config, path)
        return _from_records(_line_batches(path, config), Format(type="jsonl"), config)
    if path.stat().st_size > config.max_json_bytes:
        raise TooLargeError(
            "The JSON document's size in bytes",
            config.max_json_bytes,
            "max_json_bytes",
            "Send JSON Lines, CSV or Parquet",
        )
    try:
        document = parse_json(path.read_bytes(), config.max_json_depth, json_file_limits(config))
    except MalformedError as error:
        raise unreadable(error.detail) from None
    return _from_document(document, options, config)


def _is_one_record_a_line(path: Path) -> bool:
    with path.open("rb") as file:
        lines = (line.strip() for line in iter(lambda: file.readline(2**22), b""))
        first, *second = islice(filter(None, lines), 2)
    return first.startswith(b"{") and first.endswith(b"}") and b"".join(second)[:1] == b"{"


def _line_batches(path: Path, config: Config) -> Iterator[list[Any]]:
    with path.open("rb") as file:
        lines = enumerate(iter(lambda: file.readline(config.max_json_bytes), b""), 1)
        while batch := list(islice(lines, LINES_AT_ONCE)):
            parsed = []
            for number, line in batch:
                try:
                    if line.strip():
                        parsed.append(parse_json(line, config.max_json_depth))
                except MalformedError:
                    raise unreadable(
                        f"Line {number} is not valid JSON, so the file may be cut off. Send one "
                        "whole object on each line."
                    ) from None
            yield parsed


def _from_document(document: Any, options: ReadOptions, config: Config) -> Cells:
    """The document is the table or, like a web service's answer, holds it beside smaller things."""
    tables = list(_tables_in(document, "", WRAPPING_LEVELS))
    if not tables:
        if isinstance(document, dict) and _all(list(document.values()), list):
            if [] in document.values():
                raise no_rows()
            raise unreadable("The JSON's columns differ in length. Fill the gaps with null.")
        records = document if isinstance(document, list) else [document]
        return _from_records(iter([records]), Format(type="json"), config)
    _, path, table, names = max(tables, key=lambda each: each.cells)
    found = Format(type="json")
    if isinstance(table, dict):
        members = list(table.values())
        is_nested = isinstance(members[0], dict)
        cells = (
            _from_nested(table, found, config)
            if is_nested
            else _cells(list(table), members, found, config)
        )
    elif isinstance(table[0], dict):
        cells = _from_records(iter([table]), found, config)
    else:
        cells = (
            _from_rows(names, table, found, config)
            if names
            else _from_lists(table, options, config)
        )
    if len(tables) > 1:
        message = f"The table under {quoted(path)} was read, and the rest of the JSON left out."
        cells.warnings.append(Notice("table_chosen", message))
    return cells


class _Found(NamedTuple):
    cells: int  # roughly
    path: str
    table: Any
    names: list[str]  # which stand beside rows that are lists


def _tables_in(
    node: Any, path: str, levels: int, names: list[str] | None = None
) -> Iterator[_Found]:
    if not isinstance(node, dict | list) or not node:
        return
    members = node if isinstance(node, list) else list(node.values())
    if _is_table(node, members):
        yield _Found(len(members) * len(members[0]), path, node, names or [])
    elif levels and len(members) < SAMPLE_ROWS:
        named = dict(enumerate(node)) if isinstance(node, list) else node
        heading = next((key for key in named if _NAMES_KEY.fullmatch(str(key))), None)
        given = named[heading] if heading and isinstance(named[heading], list) else []
        names = [
            _as_text(each.get("name") if isinstance(each, dict) else each) or "" for each in given
        ]
        for key, member in named.items():
            if member is not given:
                yield from _tables_in(member, f"{path}.{key}".lstrip("."), levels - 1, names)


def _is_table(node: Any, members: list[Any]) -> bool:
    """Its members are all objects or all lists, and a lone member holds no tables itself."""
    if not (_all(members, dict) or _all(members, list)):
        return False
    first = members[0]
    inner = list(first.values()) if isinstance(first, dict) else [first]
    holds_tables = any(_all(each, dict) or _all(each, list) for each in inner)
    if isinstance(node, list):
        return len(node) > 1 or not holds_tables
    is_even = isinstance(first, dict) or len(set(map(len, members))) == 1
    return is_even and not holds_tables and not any(_all(each, list) for each in members)


def _all(values: Any, kind: type) -> bool:
    return isinstance(values, list) and bool(values) and all(isinstance(v, kind) for v in values)


def _from_lists(rows: list[list[Any]], options: ReadOptions, config: Config) -> Cells:
    check_shape(config, len(rows) - 1, max(map(len, rows)))
    layout = layout_of((map(_as_text, row) for row in rows), options.header_row)
    data = rows[layout.header.line if layout.header else 0 :]
    above_data = layout.data[0].line - 1 - (len(rows) - len(data))
    names = layout.header.cells if layout.header else [""] * len(layout.data[0].cells)
    data[:above_data] = [(row + [None] * len(names))[: len(names)] for row in data[:above_data]]
    cells = _from_rows(names, data, Format(type="json", header_row=layout.header_row), config)
    cells.warnings, cells.above_data, cells.skipped = layout.warnings, above_data, layout.skipped
    return cells


def _from_rows(names: list[str], rows: list[list[Any]], found: Format, config: Config) -> Cells:
    if not names or not rows:
        raise no_rows()
    for number, row in enumerate(rows):
        if len(row) != len(names):
            raise unreadable(
                f"Row {number} has {len(row)} values for {len(names)} columns. Fill gaps with null."
            )
    return _cells(names, [list(column) for column in zip(*rows, strict=True)], found, config)


def _from_nested(document: dict[str, dict[str, Any]], found: Format, config: Config) -> Cells:
    """pandas writes {column: {row: value}} by default, and the reverse with orient='index'."""
    members = list(document.values())
    keys = list(dict.fromkeys(key for member in members for key in member))
    outer, inner = _row_likeness(list(document)), _row_likeness(keys)
    # A column holds one kind of value, and a row often several.
    along = any(_is_mixed(member.values()) for member in members[:SAMPLE_ROWS])
    by_row = outer > inner or (outer == inner and along)
    sure = along if outer == inner else not (outer and inner)
    if by_row:
        cells = _from_records(iter([members]), found, config)
    else:
        check_shape(config, len(keys), len(members))
        columns = [[member.get(key) for key in keys] for member in members]
        cells = _cells(list(document), columns, found, config)
    if not sure:
        message = (
            f"The outer keys, such as {quoted(next(iter(document)))}, were read as "
            f"{'rows' if by_row else 'columns'}. If that is wrong, send a list of records."
        )
        cells.warnings.append(Notice("orientation_assumed", message))
    return cells


def _row_likeness(keys: list[str]) -> int:
    """2 for a count from 0, 1 for other numbers or dates, 0 for words."""
    first = keys[:SAMPLE_ROWS]
    return all(map(is_value, first)) + (first == [str(at) for at in range(len(first))])


def _is_mixed(values: Iterable[Any]) -> bool:
    return len({isinstance(value, str) for value in values if value is not None}) > 1


def _from_records(batches: Iterator[list[Any]], found: Format, config: Config) -> Cells:
    pieces: dict[str, list[pl.Series]] = {}
    stored: set[int] = set()
    rows = 0
    for batch in batches:
        for number, record in enumerate(batch, rows):
            if not isinstance(record, dict):
                raise unreadable(
                    f"Row {number} of the JSON is {quoted(record)}. Send a list of objects, or an "
                    "object of lists."
                )
        names = dict.fromkeys(pieces) | dict.fromkeys(key for record in batch for key in record)
        check_shape(config, rows + len(batch), len(names))
        for at, name in enumerate(names):
            if name not in pieces:
                pieces[name] = [pl.Series([None] * rows)]
            values = [record.get(name) for record in batch]
            pieces[name].append(_series(values))
            if float in map(type, values):
                stored.add(at)
        rows += len(batch)
    if not rows or not pieces:
        raise no_rows()
    joined = [
        pl.concat([piece.to_frame(slot(at)) for piece in parts], how="vertical_relaxed")
        for at, parts in enumerate(pieces.values())
    ]
    frame = pl.DataFrame([column.to_series() for column in joined])
    return Cells(frame, list(pieces), found, stored_numbers=stored)


def _cells(names: list[str], columns: list[list[Any]], found: Format, config: Config) -> Cells:
    check_shape(config, len(columns[0]), len(columns))
    frame = pl.DataFrame({slot(at): _series(values) for at, values in enumerate(columns)})
    stored = {at for at, values in enumerate(columns) if float in map(type, values)}
    return Cells(frame, names, found, stored_numbers=stored)


def _series(values: list[Any]) -> pl.Series:
    kinds = set(map(type, values)) - {type(None)}
    if not kinds:
        return pl.Series(values)
    try:
        if kinds <= {int, float}:
            return pl.Series(values, dtype=pl.Int64 if kinds == {int} else pl.Float64)
    except (OverflowError, TypeError):
        pass  # an integer past 64 bits
    text = pl.Series(values if kinds == {str} else list(map(_as_text, values)), dtype=pl.String)
    if float in kinds:
        return marked_as_stored(text, pl.Series([type(value) is float for value in values]))
    return text


def _as_text(value: Any) -> str | None:
    if value is None or isinstance(value, str):
        return value
    try:
        return orjson.dumps(value).decode()
    except TypeError:
        return str(value)
