"""The limits on a table's size, each checked as early as the format allows."""

import polars as pl

from app.config import Config
from app.errors import TooLargeError
from app.json_text import Bound, JsonLimits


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
    check_decompressed(config, 8 * rows * columns if rows * columns > 2**20 else 0)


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
