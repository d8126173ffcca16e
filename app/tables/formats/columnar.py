"""Parquet and Feather, with their many column types brought down to ours."""

import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

import orjson
import polars as pl

from app.config import Config
from app.errors import quoted
from app.tables.limits import check_decompressed, check_shape, decoded_size
from app.tables.table import Cells, Format, slot, unreadable
from app.tables.values.date_forms import MONTHS
from app.tables.values.dates import MOMENT, within_calendar
from app.tables.values.durations import as_elapsed
from engine.service_api import Notice

ROWS_AT_ONCE = 100_000
WIDEST_DECIMAL = 38  # that Polars reads
_FAILURES = (pl.exceptions.PolarsError, pl.exceptions.PanicException)
# A pandas period counts these from 1970.
_PERIODS = {"Y": "y", "A": "y", "Q": "q", "M": "mo", "D": "d", "h": "h", "min": "m", "s": "s"}
_PERIODS |= {"H": "h", "T": "m", "S": "s", "W-SUN": "w"}

# Polars panics at a zone such as +05:30. The stored instants are UTC, whatever the zone.
os.environ["POLARS_IGNORE_TIMEZONE_PARSE_ERROR"] = "1"


def read_columnar(path: Path, kind: Literal["parquet", "feather"], config: Config) -> Cells:
    damaged = unreadable(f"The {kind.title()} file is cut off or damaged. Send it again.")
    try:
        source = (pl.scan_parquet if kind == "parquet" else pl.scan_ipc)(path, glob=False)
        schema = source.collect_schema()
        rows = source.select(pl.len()).collect().item()
    except (*_FAILURES, OSError):
        raise damaged from None
    check_shape(config, rows, len(schema))
    names, dtypes = schema.names(), schema.dtypes()
    plain = {at: _plain(pl.nth(at), dtype) for at, dtype in enumerate(dtypes)}
    wanted = {at: column.alias(slot(at)) for at, column in plain.items() if column is not None}
    try:
        columns = _collected(source, wanted, rows, config)
    except _FAILURES:
        # A column that fails with no rows is of a type that Polars lacks. Any other is damaged.
        wanted = {at: column for at, column in wanted.items() if _is_known(source, column, kind)}
        try:
            columns = _collected(source, wanted, rows, config)
        except _FAILURES:
            raise damaged from None
    if kind == "parquet":
        columns |= _wide_decimals(path, [at for at, d in enumerate(dtypes) if _is_wide_decimal(d)])
    if not columns:
        raise unreadable(f"The {kind.title()} file has no column of plain values. Flatten it.")
    warnings = [
        Notice(
            "column_skipped",
            f"{quoted(name)} holds lists, records, bytes or another type that is no plain value, "
            "and was left out.",
        )
        for at, name in enumerate(names)
        if at not in columns
    ]
    columns = {at: within_calendar(each, names[at], warnings) for at, each in columns.items()}
    for name, values in _range_index(path, rows).items() if kind == "parquet" else ():
        if name not in names:
            columns[len(names)] = values
            names.append(name)
    kept = sorted(columns)
    frame = pl.DataFrame({slot(place): columns[at] for place, at in enumerate(kept)})
    zones = {
        kept.index(at): dtype.time_zone
        for at, dtype in enumerate(dtypes)
        if at in columns and isinstance(dtype, pl.Datetime) and dtype.time_zone
    }
    kept_names = [names[at] for at in kept]
    return Cells(frame, kept_names, Format(type=kind), warnings=warnings, zones=zones)


def _collected(
    source: pl.LazyFrame, wanted: dict[int, pl.Expr], rows: int, config: Config
) -> dict[int, pl.Series]:
    """A few bytes can unpack to gigabytes, so the size is watched on the way."""
    if not wanted:
        return {}
    pieces, size = [], 0
    for start in range(0, max(rows, 1), ROWS_AT_ONCE):
        pieces.append(source.slice(start, ROWS_AT_ONCE).select(wanted.values()).collect())
        size += sum(map(decoded_size, pieces[-1]))
        check_decompressed(config, size)
    return dict(zip(wanted, pl.concat(pieces), strict=True))


def _is_known(source: pl.LazyFrame, column: pl.Expr, kind: str) -> bool:
    with suppress(*_FAILURES):
        source.head(1 if kind == "feather" else 0).select(column).collect()
        return True
    return False


def _is_wide_decimal(dtype: pl.DataType) -> bool:
    return isinstance(dtype, pl.Decimal) and (dtype.precision or 0) > WIDEST_DECIMAL


def _wide_decimals(path: Path, positions: list[int]) -> dict[int, pl.Series]:
    """Such as BigQuery's BIGNUMERIC."""
    if not positions:
        return {}
    from arro3.core import DataType
    from arro3.io import read_parquet

    try:
        batches = [
            [pl.Series(batch.column(at).cast(DataType.float64())) for at in positions]
            for batch in read_parquet(path)
        ]
    except Exception:  # it has no error class of its own
        return {}
    return dict(zip(positions, map(pl.concat, zip(*batches, strict=True)), strict=False))


def _plain(column: pl.Expr, dtype: Any) -> pl.Expr | None:
    if isinstance(dtype, pl.BaseExtension):
        if dtype.ext_name() == "pandas.period":
            return _period_starts(column.ext.storage(), dtype.ext_metadata() or "")
        return _plain(column.ext.storage(), dtype.ext_storage())
    if dtype.is_nested() or dtype == pl.Binary or _is_wide_decimal(dtype):
        return None
    if dtype == pl.Time or (isinstance(dtype, pl.Datetime) and dtype.time_unit == "ns"):
        return (column.cast(pl.Int64) // 1000).cast(MOMENT)
    if isinstance(dtype, pl.Datetime):
        return _moments(column, 1000 if dtype.time_unit == "ms" else 1)
    if dtype == pl.Date:
        return _moments(column, 86_400_000_000)
    if dtype == pl.Duration:
        return as_elapsed(column)
    if dtype in (pl.UInt64, pl.Int128, pl.UInt128, pl.Decimal):
        return column  # long keys and exact amounts, which a float would round
    if dtype.is_numeric():
        return column.cast(pl.Int64 if dtype.is_integer() else pl.Float64)
    return column.cast(pl.Categorical if isinstance(dtype, pl.Categorical | pl.Enum) else pl.String)


def _moments(column: pl.Expr, microseconds: int) -> pl.Expr:
    """From counts of so many microseconds. Clipped, so that the product cannot overflow."""
    most = 2**60 // microseconds
    return (column.cast(pl.Int64).clip(-most, most) * microseconds).cast(MOMENT)


def _period_starts(ordinals: pl.Expr, metadata: str) -> pl.Expr | None:
    found = re.search(r'"freq": ?"(W-SUN|\w+)(?:-(\w+))?"', metadata)
    if found is None or found[1] not in _PERIODS:
        return None
    unit = _PERIODS[found[1]]
    # A fiscal year is named for the calendar year in which it ends.
    last_month = MONTHS.get((found[2] or "").lower(), 12)
    first = pl.datetime(1969, 12, 22) if unit == "w" else pl.datetime(1970, 1, 1)
    return first.dt.offset_by(f"{last_month - 12}mo").dt.offset_by(ordinals.cast(pl.String) + unit)


def _range_index(path: Path, rows: int) -> dict[str, pl.Series]:
    """pandas keeps an index in even steps, such as years, in the metadata alone."""
    with suppress(*_FAILURES, KeyError, TypeError, ValueError, OverflowError):
        (index,) = orjson.loads(pl.read_parquet_metadata(path)["pandas"])["index_columns"]
        values = range(index["start"], index["stop"], index["step"])
        if index["name"] is not None and len(values) == rows:
            return {str(index["name"]): pl.Series(values, dtype=pl.Int64)}
    return {}
