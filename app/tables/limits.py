"""The limits on a table's size, each checked as early as the format allows."""

from collections.abc import Iterator
from pathlib import Path

import polars as pl

from app.config import MIB, Config
from app.errors import TooLargeError
from app.json_text import Bound, JsonLimits

# Room for a few empty or closing lines, which do not count as rows.
SPARE_LINES = 1000
# What a cell counts as, against the limit on the unpacked size. A small table is not counted.
CELL_BYTES = 8
UNCOUNTED_CELLS = 2**20


def for_prediction(config: Config) -> Config:
    """The limits for a file that is to be scored within one request."""
    return config.model_copy(update={"max_rows": config.max_predict_rows})


def check_predict_rows(config: Config, rows: int) -> None:
    if rows > config.max_predict_rows:
        remedy = "Use POST /scorings, send fewer at a time"
        raise TooLargeError(
            "The number of rows", config.max_predict_rows, "max_predict_rows", remedy
        )


def check_values(config: Config, values: int) -> None:
    if values > config.max_json_values:
        remedy = "Use POST /scorings, send fewer at a time"
        raise TooLargeError(
            "The number of values", config.max_json_values, "max_json_values", remedy
        )


def json_file_limits(config: Config) -> JsonLimits:
    """Its rows may lie at any depth, so they are counted later."""
    most, remedy = config.max_json_values, "Send JSON Lines, CSV or Parquet"
    values = Bound(
        most, TooLargeError("The number of values in the JSON", most, "max_json_values", remedy)
    )
    return JsonLimits(values, values, values)


def check_shape(config: Config, rows: int = 0, columns: int = 0) -> None:
    if rows > config.max_rows:
        if config.max_rows == config.max_predict_rows:
            check_predict_rows(config, rows)
        raise TooLargeError("The number of rows", config.max_rows, "max_rows", "Send fewer")
    if columns > config.max_columns:
        raise TooLargeError(
            f"The number of columns, {columns:,},", config.max_columns, "max_columns", "Send fewer"
        )
    if rows * columns > UNCOUNTED_CELLS:
        check_decompressed(config, CELL_BYTES * rows * columns)


def check_decompressed(config: Config, size: int) -> None:
    if size > config.max_decompressed_bytes:
        raise TooLargeError(
            "The table's unpacked size in bytes",
            config.max_decompressed_bytes,
            "max_decompressed_bytes",
            "Send a smaller table",
        )


def check_predict_bytes(config: Config, size: int) -> None:
    """A file's features pass through the API's own memory."""
    if size > (limit := 16 * config.max_json_values + config.max_json_bytes):
        remedy = "Use POST /scorings, send less at a time"
        raise TooLargeError("The features' unpacked size in bytes", limit, "max_json_bytes", remedy)


def decoded_size(cells: pl.Series) -> int:
    """A value that a dictionary holds once counts each time that it is used."""
    if cells.dtype not in (pl.String, pl.Categorical):
        return 0 if cells.dtype == pl.Null else 8 * len(cells)
    text = cells.cat if cells.dtype == pl.Categorical else cells.str
    return int(text.len_bytes().cast(pl.Int64).sum())


def check_csv_rows(config: Config, path: Path, lines_above: int, columns: int) -> None:
    """Refuses a text with too many rows before it is parsed, which takes many times its size."""
    slack = lines_above + SPARE_LINES
    if sum(chunk.count(b"\n") for chunk in _chunks(path)) - slack <= most_rows(config, columns):
        return  # the usual case, which is spared the slower count below
    lines, in_quotes = 0, False
    for chunk in _chunks(path):
        # Every other piece is between quotes, where a line break is part of a cell.
        pieces = chunk.split(b'"')
        lines += b"".join(pieces[1::2] if in_quotes else pieces[::2]).count(b"\n")
        if len(pieces) % 2 == 0:
            in_quotes = not in_quotes
        check_shape(config, lines - slack, columns)


def check_json_lines(config: Config, path: Path) -> None:
    """The same, for a text with an object on each line."""
    rows = 0
    for chunk in _chunks(path):
        rows += chunk.count(b"\n{")
        check_shape(config, rows)


def most_rows(config: Config, columns: int) -> int:
    """A table of this width is refused past so many rows."""
    most_cells = max(config.max_decompressed_bytes // CELL_BYTES, UNCOUNTED_CELLS)
    return min(config.max_rows, most_cells // columns)


def _chunks(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        yield from iter(lambda: file.read(MIB), b"")
