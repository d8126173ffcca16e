"""Frames, records and files on their way to the server, and answers in the caller's kind of table.

pandas and Polars are known by their methods, and imported only to build an answer.
"""

import io
import json
import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import IO, Any, TypeAlias

Table: TypeAlias = Any
"""A pandas or Polars frame, a list of dicts, or a file's path."""

_PLAIN_CSV = {"separator": "comma", "decimal": ".", "header_row": 1, "encoding": "utf-8"}


def kind_of(table: Table) -> str:
    if isinstance(table, str | os.PathLike):
        return "file"
    if isinstance(table, list):
        return "records"
    for base in type(table).__mro__:
        library = base.__module__.partition(".")[0]
        if base.__name__ == "DataFrame" and library in ("pandas", "polars"):
            return library
    raise TypeError(
        f"Give a pandas or Polars DataFrame, a list of dicts or a path, not {type(table)}."
    )


def with_columns(table: Table, needed: Collection[str], *, only: bool = False) -> Table:
    """pandas's index stays behind, but for levels that are `needed`."""
    if kind_of(table) == "pandas":
        levels = [n for n in table.index.names if str(n) in needed and n not in table.columns]
        table = (table.reset_index(levels) if levels else table).rename(columns=str)
    is_frame = kind_of(table) in ("pandas", "polars")
    return table[list(needed)] if only and is_frame and set(needed) <= set(table.columns) else table


def rows_of(table: Table, start: int, stop: int) -> Table:
    return table.iloc[start:stop] if kind_of(table) == "pandas" else table[start:stop]


@contextmanager
def as_upload(table: Table, options: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """The arguments of a request that sends the table as a form."""
    content: IO[bytes]
    own: dict[str, Any]
    if kind_of(table) == "file":
        name, content, own = Path(table).name, Path(table).open("rb"), {}  # noqa: SIM115
    else:
        name, (content, own) = "table", _written(table)
    types = own.pop("types", {})
    given = {field: value for field, value in (own | options).items() if value is not None}
    if types and not isinstance(given.get("types"), str):
        given["types"] = types | given.get("types", {})
    fields = {
        field: v if isinstance(v, str) else json.dumps(v, default=_as_json)
        for field, v in given.items()
    }
    with content:
        yield {"files": {"file": (name, content)}, "data": fields}


def _written(table: Table) -> tuple[IO[bytes], dict[str, Any]]:
    file, kind = io.BytesIO(), kind_of(table)
    if kind == "records":
        return io.BytesIO(json.dumps(table, default=_as_json).encode()), {}
    if kind == "polars":
        table.write_parquet(file)
        return file, {}
    # Parquet forgets that a column of numbers was a category.
    types = {name: "category" for name, dtype in table.dtypes.items() if str(dtype) == "category"}
    # Arrow would give all of a column's objects the offset of the first.
    table = _with_times_as_text(table, typed_too=False)
    with suppress(ImportError, ValueError, TypeError, NotImplementedError, OverflowError):
        table.to_parquet(file, index=False)
        return file, {"types": types}
    # Without pyarrow, or with a column of mixed objects.
    if table.isna().all(axis=None):  # as CSV, it would have no rows to find
        return _written([dict.fromkeys(table.columns)] * len(table))
    text = _with_times_as_text(table, typed_too=True).to_csv(index=False)
    return io.BytesIO(text.encode()), _PLAIN_CSV | {"types": types}


def _with_times_as_text(frame: Table, *, typed_too: bool) -> Table:
    """A pandas frame whose times with a zone are text that names it."""
    frame = frame.copy(deep=False)
    for at, dtype in enumerate(frame.dtypes):
        column, zone = frame.iloc[:, at], getattr(dtype, "tz", None)
        if typed_too and zone is not None:
            frame.isetitem(at, column.map(partial(_time_as_text, zone=zone), na_action="ignore"))
        elif str(dtype) == "object" and any(getattr(cell, "tzinfo", None) for cell in column):
            frame.isetitem(at, column.map(_time_as_text, na_action="ignore"))
    return frame


def _time_as_text(time: Any, zone: Any = None) -> str:
    """As in 2024-07-01 09:00:00+01:00[Europe/London]. `zone` is that of the time's column."""
    own = getattr(time, "tzinfo", None)
    name = getattr(own, "key", None) or getattr(own, "zone", None)  # zoneinfo's, and pytz's
    name = "UTC" if str(zone) == "UTC" else name
    return f"{time}[{name}]" if name else str(time)


def plain(fields: dict[str, Any]) -> dict[str, Any]:
    """Without NumPy's and pandas's types, and with columns named as the server names them."""
    found: dict[str, Any] = json.loads(json.dumps(fields, default=_as_json))
    for field in ("target", "weights", "exposure", "groups", "time", "features"):
        if isinstance(names := found.get(field), list):
            found[field] = list(map(str, names))
        elif isinstance(names, int):
            found[field] = str(names)
    return found


def _as_json(value: Any) -> Any:
    if isinstance(value, datetime):
        return _time_as_text(value)
    if hasattr(value, "tolist") and "time" not in str(type(value)):
        return value.tolist()
    return list(value) if isinstance(value, range | set) else str(value)


def like(table: Table, columns: dict[str, list[Any]]) -> Table:
    """With a row for each of the table's, and pandas's index."""
    kind = kind_of(table)
    frame = of_kind(kind, columns, numbers=columns.keys() - {"flag"})
    return frame.set_axis(table.index) if kind == "pandas" else frame


def of_kind(kind: str, columns: dict[str, list[Any]], *, numbers: Collection[str]) -> Table:
    """For a file, a frame of whichever library is installed, or else records."""
    for library in ("pandas", "polars") if kind == "file" else ():
        with suppress(ImportError):
            kind = import_module(library).__name__
            break
    if kind == "pandas":
        pandas = import_module("pandas")
        dtypes = dict.fromkeys(numbers, float) | {"flag": object}
        return pandas.DataFrame(
            {n: pandas.Series(v, dtype=dtypes.get(n)) for n, v in columns.items()}
        )
    if kind == "polars":
        polars = import_module("polars")
        types = dict.fromkeys(numbers, polars.Float64) | {"flag": polars.String}
        return polars.DataFrame(
            columns, schema_overrides={n: types[n] for n in types if n in columns}
        )
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
