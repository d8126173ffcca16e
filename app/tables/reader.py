"""Tells a file's format by its content, and reads it."""

import gzip
import zlib
from pathlib import Path

from app.config import MIB, Config
from app.scratch import scratch_folder
from app.tables.columns import typed_table
from app.tables.delimited import read_delimited
from app.tables.encoding import as_utf8
from app.tables.json_tables import looks_like_json, read_json
from app.tables.limits import check_decompressed
from app.tables.columnar import read_parquet
from app.tables.table import Cells, Expectations, ReadOptions, Table, no_rows, unreadable
from app.tables.workbook import read_workbook

FORMATS = "CSV, TSV, xlsx, Parquet, JSON or JSON Lines"
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_NOT_TABLES = {
    b"%PDF-": "a PDF",
    b"\x89PNG": "an image",
    b"\xff\xd8\xff": "an image",
    b"GIF8": "an image",
    b"\xfd7zXZ": "an xz archive",
    b"7z\xbc\xaf": "a 7z archive",
    b"\x28\xb5\x2f\xfd": "a zstd archive",
    b"ARROW1": "an Arrow file",
    b"SQLite format 3": "a SQLite database",
    b"PARE\x15": "an encrypted Parquet file",
}


def read_table(
    path: Path, options: ReadOptions, config: Config, expected: Expectations | None = None
) -> Table:
    expected = expected or Expectations()
    with scratch_folder() as folder:
        compressed = _head(path).startswith(b"\x1f\x8b")
        if compressed:
            path = _gunzip(path, folder / "unpacked", config)
        cells = _read_cells(path, folder, options, config, expected)
    if compressed:
        cells.format.compression = "gzip"
    return typed_table(cells, options, config, expected)


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(64)


def _read_cells(
    path: Path, folder: Path, options: ReadOptions, config: Config, expected: Expectations
) -> Cells:
    head = _head(path)
    if not head:
        raise no_rows()
    if head.startswith(b"PAR1") and not head[4:5].isalnum() and head[4:5] not in b",;\t| _\r\n":
        return read_parquet(path, config)
    if head.startswith(_WORKBOOKS):
        return read_workbook(path, folder, options, config)
    for mark, kind in _NOT_TABLES.items():
        if head.startswith(mark):
            raise unreadable(f"This file is {kind}. Send the table as {FORMATS}.")
    text = as_utf8(path, folder / "utf8", options.encoding)
    if _head(text.path).lstrip().lower().startswith((b"<!doctype", b"<html", b"<?xml", b"<table")):
        raise unreadable(f"This file is HTML or XML. Send the table as {FORMATS}.")
    if options.separator is None and looks_like_json(text.path):
        cells = read_json(text.path, options, config)
    else:
        cells = read_delimited(text, folder, options, config, expected)
    cells.format.encoding = text.encoding
    cells.warnings[:0] = text.warnings
    return cells


def _gunzip(source: Path, target: Path, config: Config) -> Path:
    try:
        with gzip.open(source) as packed, target.open("wb") as unpacked:
            while chunk := packed.read(4 * MIB):
                check_decompressed(config, unpacked.tell() + len(chunk))
                unpacked.write(chunk)
    except (EOFError, gzip.BadGzipFile, zlib.error):
        raise unreadable("The gzip file is cut off or damaged. Send it again.") from None
    return target
