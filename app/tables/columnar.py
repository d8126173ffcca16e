"""Parquet, with its many column types brought down to ours."""

from pathlib import Path

import polars as pl

from app.config import Config
from app.tables.dates import MOMENT
from app.tables.limits import check_decompressed, check_shape
from app.tables.table import Cells, Format, slot, unreadable
from engine.service_api import Notice

ROWS_AT_ONCE = 100_000


def read_parquet(path: Path, config: Config) -> Cells:
    try:
        source = pl.scan_parquet(path, glob=False)
        schema = source.collect_schema()
        rows = source.select(pl.len()).collect().item()
        check_shape(config, rows, len(schema))
        plain = {
            at: _plain(pl.nth(at), dtype).alias(slot(at))
            for at, dtype in enumerate(schema.dtypes())
            if not dtype.is_nested() and dtype != pl.Binary
        }
        if not plain:
            raise unreadable("The Parquet file has no column of plain values. Flatten it.")
        # A few bytes of Parquet can unpack to gigabytes, so the size is watched on the way.
        pieces, size = [], 0
        for start in range(0, max(rows, 1), ROWS_AT_ONCE):
            pieces.append(source.slice(start, ROWS_AT_ONCE).select(plain.values()).collect())
            size += int(pieces[-1].estimated_size())
            check_decompressed(config, size)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
        raise unreadable("The Parquet file is cut off or damaged. Send it again.") from None
    names = schema.names()
    warnings = [
        Notice("column_skipped", f"{name!r} holds lists, records or bytes, and was left out.")
        for at, name in enumerate(names)
        if at not in plain
    ]
    kept = [names[at] for at in plain]
    return Cells(pl.concat(pieces), kept, Format(type="parquet"), warnings=warnings)


def _plain(column: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    if isinstance(dtype, pl.Datetime):
        in_utc = column.dt.convert_time_zone("UTC") if dtype.time_zone else column
        return in_utc.dt.replace_time_zone(None).cast(MOMENT)
    if dtype == pl.Date:
        return column.cast(MOMENT)
    if dtype == pl.Time:
        return (column.cast(pl.Int64) // 1000).cast(MOMENT)
    if dtype == pl.Duration:
        return column.dt.total_microseconds() / 1e6
    if dtype.is_integer() and dtype not in (pl.UInt64, pl.Int128, pl.UInt128):
        return column.cast(pl.Int64)
    if dtype.is_numeric():
        return column.cast(pl.Float64)
    return column.cast(pl.Categorical if isinstance(dtype, pl.Categorical | pl.Enum) else pl.String)
