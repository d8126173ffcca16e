"""Tells a file's format by its content, and reads it."""

import string
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path

import polars as pl

from app.config import Config
from app.errors import quoted
from app.scratch import scratch_folder
from app.tables.columns import typed_table
from app.tables.formats.columnar import read_columnar
from app.tables.formats.delimited import read_delimited
from app.tables.formats.dialect import SEPARATORS, hidden_separator
from app.tables.formats.encoding import as_utf8
from app.tables.formats.json_tables import looks_like_json, read_json
from app.tables.formats.other_formats import FORMATS, refuse_other_formats
from app.tables.formats.unpacking import compression_of, unpack
from app.tables.formats.workbook import read_workbook
from app.tables.layout.header import SAMPLE_ROWS
from app.tables.layout.source import source_of
from app.tables.limits import check_shape
from app.tables.table import Cells, ReadOptions, Source, Table, no_rows, unreadable
from engine.service_api import Notice

HARMLESS_BYTES, HARMLESS_CELLS = 2**18, 2 * 10**6
_ALPHANUMERIC = (string.ascii_letters + string.digits + ".").encode()
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


@contextmanager
def read_table(path: Path, options: ReadOptions, config: Config) -> Iterator[Table]:
    """The text of its source may be on disk, for as long as the context lasts."""
    with scratch_folder() as folder:
        yield typed_table(cells_of(path, folder, options, config, as_text=False), options, config)


def read_source(
    path: Path, options: ReadOptions, config: Config, *, code_page: str | None = None
) -> Source:
    """The same source, without the cost of deciding types."""
    with scratch_folder() as folder:
        cells = cells_of(path, folder, options, config, as_text=True, code_page=code_page)
        source, _ = source_of(cells, options)
    check_shape(config, *source.frame.shape)
    return source


def is_harmless(path: Path) -> bool:
    """Whether a file is plain text that is too small to need a process of its own."""
    if path.stat().st_size > HARMLESS_BYTES:
        return False
    text = path.read_bytes()
    if text.startswith((b"PAR1", b"ARROW1", *_WORKBOOKS)) or compression_of(path, text):
        return False
    # Short rows are filled up to the longest, and JSON's records to all of their keys.
    lines = text.replace(b"},", b"\n").splitlines() or [b""]
    width = max(len(line.translate(None, _ALPHANUMERIC)) for line in lines) + 1
    if b"{" in text:
        width = max(width, len({piece[piece.rfind(b'"', 0, -1) :] for piece in text.split(b":")}))
    return (len(lines) + text.count(b"{") + text.count(b"[")) * width <= HARMLESS_CELLS


def cells_of(
    path: Path,
    folder: Path,
    options: ReadOptions,
    config: Config,
    *,
    as_text: bool,
    code_page: str | None = None,
) -> Cells:
    """`code_page` is as for `as_utf8`."""
    if compression := compression_of(path, _head(path)):
        path = unpack(path, compression, folder / "unpacked", config)
    cells = _read_cells(path, folder, options, config, as_text=as_text, code_page=code_page)
    if cells.frame.width == 1 and options.separator is None:
        cells = _split_again(cells, folder, options, config)
    cells.format.compression = compression
    return cells


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(512)


def _read_cells(
    path: Path,
    folder: Path,
    options: ReadOptions,
    config: Config,
    *,
    as_text: bool,
    code_page: str | None,
) -> Cells:
    head = _head(path)
    if not head:
        raise no_rows()
    if head.startswith(b"PAR1") and not head[4:5].isalnum() and head[4:5] not in b",;\t| _\r\n":
        return read_columnar(path, "parquet", config)
    if head.startswith(b"ARROW1\0"):
        return read_columnar(path, "feather", config)
    if head.startswith(_WORKBOOKS):
        return read_workbook(path, options, config)
    refuse_other_formats(head)
    text = as_utf8(path, folder / "utf8", declared=options.encoding, code_page=code_page)
    if _head(text.path).lstrip().lower().startswith((b"<!doctype", b"<html", b"<?xml", b"<table")):
        raise unreadable(f"This file is HTML or XML. Send the table as {FORMATS}.")
    if options.separator is None and looks_like_json(text.path):
        cells = read_json(text.path, options, config)
    else:
        cells = read_delimited(text.path, folder, options, config, as_text=as_text)
    cells.format.encoding = text.encoding
    cells.warnings[:0] = text.warnings
    return cells


def _split_again(cells: Cells, folder: Path, options: ReadOptions, config: Config) -> Cells:
    """A table that came out as one column may be CSV in quotes, or pasted into a sheet."""
    (name,), column = cells.names, cells.frame.to_series()
    lines = column.drop_nulls().head(SAMPLE_ROWS).to_list() if column.dtype == pl.String else []
    if cells.first_line is None or (sign := hidden_separator(name, lines)) is None:
        return cells
    if sign not in SEPARATORS:
        message = (
            f"The table has one column, {quoted(name)}. To split it, set 'separator' to {sign!r}."
        )
        cells.warnings.append(Notice("one_column", message))
        return cells
    (inner := folder / "inner").mkdir()
    with (inner / "lines").open("w", encoding="utf-8", newline="") as file:
        file.writelines(f"{line}\n" for line in chain([name], column.fill_null("")))
    given = options.model_copy(update={"separator": sign, "header_row": None})
    split = read_delimited(inner / "lines", inner, given, config, as_text=True)
    message = (
        f"Each row was one cell, and was split at {sign!r}. To keep it whole, set 'separator'."
    )
    split.warnings += [*cells.warnings, Notice("one_column", message)]
    split.format = cells.format.model_copy(
        update={"decimal": split.format.decimal, "separator": None}
    )
    return split
