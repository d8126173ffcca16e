"""Rows in any shape, as the matrix that a model needs."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import numpy as np
import polars as pl

from app.errors import InvalidError, listed, quoted
from app.models.catalog import Served
from app.models.encoding import encode_series, encode_values, is_gap
from app.models.record import Encoding
from app.tables.names import matches
from app.tables.table import ColumnType, Expectations, Table
from engine.service_api import NEW_LEVEL, Bools, Floats

_WEIGHT = Encoding(name="weight", type="number")
_NUMBERS = frozenset({int, float})


@dataclass(frozen=True)
class Inputs:
    x: Floats  # (n, d), not finite where a value is missing or cannot be used
    cell: Callable[[int, int], Any]  # the value as it was sent, for messages
    weights: Floats | None = None
    gaps: Bools | None = None  # (n, d), for a model that answers them: NaN that means "missing"
    misshapen: dict[int, int] = field(default_factory=dict)  # row -> how many values it has


def expectations(served: Served) -> Expectations:
    record = served.record
    types: dict[str, ColumnType] = {each.name: each.type for each in record.encodings}
    return Expectations(types, record.date_order, keeps_gaps=True)


def match_features(served: Served, names: Iterable[str]) -> list[list[str]]:
    """For each feature, the given names that mean it. Raises when a feature has none."""
    given, exact = dict.fromkeys(names), set(served.features)
    spare = [name for name in given if name not in exact]
    found = [
        ([feature] if feature in given else []) + (matches(feature, spare) if spare else [])
        for feature in served.features
    ]
    absent = [quoted(f) for f, keys in zip(served.features, found, strict=True) if not keys]
    if absent:
        raise InvalidError(
            "missing_feature",
            f"No row has the feature {listed(absent)}. The model needs "
            f"{listed(list(map(quoted, served.features)), 30)}.",
        )
    return found


def match_columns(served: Served, names: Iterable[str]) -> list[str]:
    found = match_features(served, names)
    for feature, keys in zip(served.features, found, strict=True):
        if len(keys) > 1 and keys[0] != feature:
            raise _ambiguous(feature, keys)
    return [keys[0] for keys in found]


def _ambiguous(feature: str, keys: list[str]) -> InvalidError:
    return InvalidError(
        "ambiguous_column",
        f"{' and '.join(map(quoted, keys))} could each be the feature {quoted(feature)}. Spell one "
        "of them exactly so.",
    )


def from_rows(served: Served, rows: list[Any]) -> Inputs:
    """Objects matched by name, or lists in feature order."""
    if (quick := _from_plain_rows(served, rows)) is not None:
        return quick
    width = len(served.features)
    rows = [[None] * width if row is None else row for row in rows]
    for number, row in enumerate(rows):
        if not isinstance(row, dict | list):
            raise InvalidError(
                "invalid_row",
                f"Row {number} is {quoted(row)}. Send each row as an object, or as a list of "
                f"{width} values.",
            )
    misshapen = {n: len(r) for n, r in enumerate(rows) if isinstance(r, list) and len(r) != width}
    if rows and len(misshapen) == len(rows):
        raise InvalidError(
            "invalid_row",
            f"Row 0 has {misshapen[0]} values. The model needs {width}, in this order: "
            f"{listed(list(map(quoted, served.features)), 30)}.",
        )
    objects = [row for row in rows if isinstance(row, dict)]
    names = dict.fromkeys(chain.from_iterable(objects))
    all_objects = len(objects) == len(rows) > 0
    # Beside no unknown name, which could be its misspelling, an absent one is a gap.
    omits_gaps = served.record.missing == "learn" and names and set(names) <= set(served.features)
    spellings = match_features(
        served, names if all_objects and not omits_gaps else [*names, *served.features]
    )
    blank = [None] * width
    ordered = [
        [_value(row, *each) for each in zip(served.features, spellings, strict=True)]
        if isinstance(row, dict)
        else (row if len(row) == width else blank)
        for row in rows
    ]
    columns = [[row[at] for row in ordered] for at in range(width)]
    weights = None
    if served.record.weights and (keys := matches(served.record.weights, names)):
        weights = [row.get(keys[0]) if isinstance(row, dict) else None for row in rows]
    inputs = _encoded(served, columns, weights)
    inputs.misshapen.update(misshapen)
    if inputs.gaps is not None:
        inputs.gaps[list(misshapen)] = False
    return inputs


def _value(row: dict[str, Any], feature: str, keys: list[str]) -> Any:
    if len(keys) == 1 or feature in row:
        return row.get(keys[0])
    present = [key for key in keys if key in row]
    if len(present) > 1:
        raise _ambiguous(feature, present)
    return row[present[0]] if present else None


def _from_plain_rows(served: Served, rows: list[Any]) -> Inputs | None:
    """The usual request: every value a number, under its exact name or in its place."""
    if not (served.all_numbers and rows) or served.record.weights:
        return None
    features = served.features
    with suppress(KeyError, TypeError, OverflowError):
        ordered = [row if type(row) is list else [row[name] for name in features] for row in rows]
        values = list(chain.from_iterable(ordered))
        if _NUMBERS.issuperset(map(type, values)) and set(map(len, ordered)) == {len(features)}:
            x = np.array(values, dtype=float).reshape(len(rows), -1)
            return Inputs(x, lambda row, column: ordered[row][column])
    return None


def from_columns(served: Served, named: Mapping[str, Any]) -> Inputs:
    """Lists or series of one length, by name."""
    columns = [named[name] for name in match_columns(served, named)]
    weight_keys = matches(served.record.weights, named) if served.record.weights else []
    weights = named[weight_keys[0]] if weight_keys else None
    if len({len(column) for column in [*columns, *([] if weights is None else [weights])]}) > 1:
        raise InvalidError("invalid_row", "The columns differ in length. Fill the gaps with null.")
    return _encoded(served, columns, weights)


def from_table(served: Served, table: Table) -> Inputs:
    if table.format.header_row == 0 and table.frame.width == len(served.features):
        inputs = _encoded(served, table.frame.get_columns(), None)
    else:
        names = [column.name for column in table.columns]
        inputs = from_columns(served, dict(zip(names, table.frame, strict=True)))
    if inputs.gaps is not None and any(each.code == "ambiguous_dates" for each in table.warnings):
        # The reader left such dates empty, but they are not missing.
        inputs.gaps[:, [each.type == "datetime" for each in served.record.encodings]] = False
    return inputs


def _encoded(served: Served, columns: Sequence[Any], weights: Any) -> Inputs:
    record, predictor = served.record, served.predictor

    def encode(encoding: Encoding, values: Any) -> Floats:
        if isinstance(values, pl.Series):
            return encode_series(encoding, values, record.decimal, record.date_order)
        return encode_values(encoding, values, record.decimal, record.date_order)

    x = np.empty((len(columns[0]), len(columns)))
    for at, (encoding, values) in enumerate(zip(record.encodings, columns, strict=True)):
        x[:, at] = encode(encoding, values)
        if encoding.type == "number" and (predictor.low[at], predictor.high[at]) == (0, 1):
            for row in np.flatnonzero(np.isnan(x[:, at])).tolist():
                x[row, at] = values[row] if isinstance(values[row], bool) else np.nan
    row_weights = None if weights is None else encode(_WEIGHT, weights)
    gaps = None
    if record.missing == "learn":
        gaps = np.zeros(x.shape, dtype=bool)
        for at in np.flatnonzero(np.isnan(x).any(axis=0)).tolist():
            gaps[:, at] = _mark_gaps(record.encodings[at], columns[at], x[:, at])
    return Inputs(x, lambda row, column: columns[column][row], row_weights, gaps)


def _mark_gaps(encoding: Encoding, values: Any, codes: Floats) -> Bools:
    """Where values are missing. Unseen levels get their code; nonsense stays unanswered."""
    gaps = np.zeros(len(codes), dtype=bool)
    if isinstance(values, pl.Series):
        gaps |= values.is_null().to_numpy()
    for row in np.flatnonzero(np.isnan(codes) & ~gaps).tolist():
        gaps[row] = is_gap(encoding, value := values[row])
        if encoding.levels is not None and not gaps[row] and isinstance(value, str | int | float):
            codes[row] = NEW_LEVEL
    return gaps
