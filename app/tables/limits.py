"""The limits on a table's size, each checked as early as the format allows."""

from app.config import Config
from app.errors import TooLargeError


def for_prediction(config: Config) -> Config:
    """The limits for a file that is to be scored within one request."""
    return config.model_copy(update={"max_rows": config.max_predict_rows})


def check_predict_rows(config: Config, rows: int) -> None:
    if rows > config.max_predict_rows:
        remedy = "Use POST /scorings, send fewer at a time"
        raise TooLargeError(
            "The number of rows", config.max_predict_rows, "max_predict_rows", remedy
        )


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
