"""JSON as records, as columns, in pandas's orientations, or one record a line."""

import re
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import orjson
import polars as pl

from app.config import Config
from app.errors import MalformedError, TooLargeError, quoted
from app.json_text import parse_json
from app.tables.layout.header import SAMPLE_ROWS, layout_of
from app.tables.layout.row_kinds import is_value
from app.tables.limits import check_json_lines, check_shape, json_file_limits
from app.tables.table import Cells, Format, ReadOptions, no_rows, slot, unreadable
from app.tables.values.numbers import marked_as_stored
from engine.service_api import Notice

LINES_AT_ONCE = 20_000
WRAPPING_LEVELS = 4
_ROWS_KEY = re.compile("data|rows|values|records|results", re.IGNORECASE)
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
    found = Format(type="json")
    if (listed := _listed_rows(document)) is not None:
        path, names, rows = listed
        cells = (
            _from_rows(names, rows, found, config) if names else _from_lists(rows, options, config)
        )
        cells.warnings += [] if names and "." not in path else [_chosen(path)]
        return cells
    if (inner := _wrapped_table(document)) is not None:
        cells = _from_document(inner[1], options, config)
        cells.warnings.append(_chosen(inner[0]))
        return cells
    if isinstance(document, dict):
        if isinstance(document.get("columns"), list) and document.get("data") == []:
            raise no_rows()
        members = list(document.values())
        wrapped = [value for value in members if _all(value, dict)]
        in_columns = _all(members, list) and len(set(map(len, members))) == 1
        if len(wrapped) == 1 and not (in_columns and len(members) > 1):
            document = wrapped[0]
        elif in_columns:
            return _cells(list(document), members, found, config)
        elif _all(members, list):
            raise unreadable("The JSON's columns differ in length. Fill the gaps with null.")
        elif _all(members, dict):
            return _from_nested(document, found, config)
        else:
            cells = _from_records(iter([[document]]), found, config)
            if any(isinstance(member, list | dict) for member in members):
                message = "The JSON was read as one row. For more, send a list of records."
                cells.warnings.append(Notice("orientation_assumed", message))
            return cells
    if _all(document, list):
        return _from_lists(document, options, config)
    return _from_records(iter([document]), found, config)


def _chosen(path: str) -> Notice:
    message = f"The table under {quoted(path)} was read, and the rest of the JSON left out."
    return Notice("table_chosen", message)


def _listed_rows(node: Any, path: str = "") -> tuple[str, list[str], list[list[Any]]] | None:
    """Rows as lists, and any names beside them, as pandas and databases' web services give them."""
    if isinstance(node, list) and len(node) == 1:
        node = node[0]
    if not isinstance(node, dict) or path.count(".") > WRAPPING_LEVELS:
        return None
    nested: dict[str, Any] = {
        key: value for key, value in node.items() if isinstance(value, list | dict)
    }
    tables = [key for key in nested if _ROWS_KEY.fullmatch(key) and _all(nested[key], list)]
    if not tables:
        inner = (_listed_rows(nested[key], f"{path}{key}.") for key in islice(nested, SAMPLE_ROWS))
        found = list(filter(None, inner))
        return found[0] if len(found) == 1 and found[0][1] else None
    headings = (each for key, each in nested.items() if _NAMES_KEY.fullmatch(key))
    given = next((each for each in headings if isinstance(each, list)), [])
    names = [_as_text(each.get("name") if isinstance(each, dict) else each) or "" for each in given]
    return (path + tables[0], names, nested[tables[0]]) if names or len(nested) == 1 else None


def _wrapped_table(document: Any) -> tuple[str, Any] | None:
    """The table that makes up most of a web service's answer, which also holds paging or units."""
    if isinstance(document, dict):
        members = list(document.values())
        if _table_size(document) or sum(_all(value, dict) for value in members) == 1:
            return None
    elif not isinstance(document, list) or len(set(map(type, document[:SAMPLE_ROWS]))) < 2:
        return None
    tables, level = [], [("", document)]
    for _ in range(WRAPPING_LEVELS):
        level = [
            (f"{path}.{key}".lstrip("."), member)
            for path, node in level
            if isinstance(node, dict | list) and len(node) < SAMPLE_ROWS and not _table_size(node)
            for key, member in (node.items() if isinstance(node, dict) else enumerate(node))
        ][: 10 * SAMPLE_ROWS]
        tables += [(size, path, node) for path, node in level if (size := _table_size(node))]
    size, path, table = max(tables, key=lambda each: each[0], default=(0, "", None))
    return (path, table) if 2 * size > sum(each[0] for each in tables) else None


def _table_size(node: Any) -> int:
    if _all(node, dict):
        return len(node) * len(node[0])
    columns = list(node.values()) if isinstance(node, dict) else []
    even = _all(columns, list) and len(set(map(len, columns))) == 1
    return len(columns) * len(columns[0]) if even and not any(_all(c, dict) for c in columns) else 0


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
    by_row, sure = outer > inner, outer != inner and not (outer and inner)
    if outer == inner:  # a column holds one kind of value, and a row often several
        along = sum(_is_mixed(member.values()) for member in members[:50])
        across = sum(_is_mixed(member.get(key) for member in members) for key in keys[:50])
        by_row, sure = bool(along and not across), bool(along) != bool(across)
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
