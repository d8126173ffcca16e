"""JSON as records, as columns, in pandas's orientations, or one record a line."""

import re
from collections.abc import Iterator
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any

import orjson
import polars as pl

from app.config import Config
from app.errors import MalformedError, TooLargeError, quoted
from app.json_text import parse_json
from app.tables.layout import SAMPLE_ROWS, Row, find_layout
from app.tables.limits import check_shape
from app.tables.table import Cells, Format, ReadOptions, no_rows, slot, unreadable

LINES_AT_ONCE = 20_000
_OPENING = re.compile(rb'\s*(?:\{\s*["}]|\[\s*(?:[\[{\]"]|[-0-9][-+0-9.eE]*\s*[,\]]\s*[-0-9]|$))')


def looks_like_json(path: Path) -> bool:
    """A header such as '[mm],[kg]' opens with a bracket too."""
    with path.open("rb") as file:
        return _OPENING.match(file.read(4096)) is not None


def read_json(path: Path, options: ReadOptions, config: Config) -> Cells:
    if _is_one_record_a_line(path):
        return _from_records(_line_batches(path, config), Format(type="jsonl"), config)
    if path.stat().st_size > config.max_json_bytes:
        raise TooLargeError(
            "The JSON document's size in bytes",
            config.max_json_bytes,
            "max_json_bytes",
            "Send JSON Lines, CSV or Parquet",
        )
    try:
        document = parse_json(path.read_bytes(), config.max_json_depth)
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
    if isinstance(document, dict):
        names, data = document.get("columns"), document.get("data")
        if isinstance(names, list) and isinstance(data, list) and _all(data, list):
            return _from_lists([names, *data], options.model_copy(update={"header_row": 1}), config)
        wrapped = [value for value in document.values() if _all(value, dict)]
        if len(wrapped) == 1:
            document = wrapped[0]
        elif _all(list(document.values()), list):
            if len({len(values) for values in document.values()}) > 1:
                raise unreadable("The JSON's columns differ in length. Fill the gaps with null.")
            return _cells(list(document), list(document.values()), found, config)
        elif _all(list(document.values()), dict):
            # pandas writes {column: {row: value}} by default, or else the reverse.
            if all(key.isdecimal() for key in document):
                return _from_records(iter([list(document.values())]), found, config)
            keys = dict.fromkeys(key for column in document.values() for key in column)
            check_shape(config, len(keys), len(document))
            columns = [[column.get(key) for key in keys] for column in document.values()]
            return _cells(list(document), columns, found, config)
        else:
            document = [document]
    if _all(document, list):
        return _from_lists(document, options, config)
    return _from_records(iter([document]), found, config)


def _all(values: Any, kind: type) -> bool:
    return isinstance(values, list) and bool(values) and all(isinstance(v, kind) for v in values)


def _from_lists(rows: list[list[Any]], options: ReadOptions, config: Config) -> Cells:
    check_shape(config, len(rows) - 1, max(map(len, rows)))
    sample = [
        Row(number, [_as_text(value) or "" for value in row])
        for number, row in enumerate(rows[: SAMPLE_ROWS + (options.header_row or 0)], 1)
    ]
    layout = find_layout(sample, options.header_row)
    data = rows[layout.data[0].line - 1 :]
    names = layout.header.cells if layout.header else [""] * len(data[0])
    for number, row in enumerate(data):
        if len(row) != len(names):
            raise unreadable(
                f"Row {number} has {len(row)} values for {len(names)} columns. Fill gaps with null."
            )
    found = Format(type="json", header_row=layout.header_row)
    cells = _cells(names, [list(column) for column in zip_longest(*data)], found, config)
    cells.warnings = layout.warnings
    return cells


def _from_records(batches: Iterator[list[Any]], found: Format, config: Config) -> Cells:
    pieces: dict[str, list[pl.Series]] = {}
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
        for name in names:
            if name not in pieces:
                pieces[name] = [pl.Series([None] * rows)]
            pieces[name].append(_series([record.get(name) for record in batch]))
        rows += len(batch)
    if not rows or not pieces:
        raise no_rows()
    joined = [
        pl.concat([piece.to_frame(slot(at)) for piece in parts], how="vertical_relaxed")
        for at, parts in enumerate(pieces.values())
    ]
    return Cells(pl.DataFrame([frame.to_series() for frame in joined]), list(pieces), found)


def _cells(names: list[str], columns: list[list[Any]], found: Format, config: Config) -> Cells:
    check_shape(config, len(columns[0]), len(columns))
    frame = pl.DataFrame({slot(at): _series(values) for at, values in enumerate(columns)})
    return Cells(frame, names, found)


def _series(values: list[Any]) -> pl.Series:
    kinds = set(map(type, values)) - {type(None)}
    if not kinds:
        return pl.Series(values)
    try:
        if kinds <= {int, float}:
            return pl.Series(values, dtype=pl.Int64 if kinds == {int} else pl.Float64)
    except (OverflowError, TypeError):
        pass  # an integer past 64 bits
    return pl.Series(values if kinds == {str} else list(map(_as_text, values)), dtype=pl.String)


def _as_text(value: Any) -> str | None:
    if value is None or isinstance(value, str):
        return value
    try:
        return orjson.dumps(value).decode()
    except TypeError:
        return str(value)
