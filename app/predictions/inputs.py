"""Rows in any shape, as the matrix that a model needs."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any, TypeAlias

import numpy as np
import polars as pl

from app.errors import InvalidError, listed, quoted
from app.models.catalog import Served
from app.models.reading import Cells, ColumnReader, reader_of
from app.models.record import Encoding
from app.tables.names import matcher, matches
from app.tables.table import Source, SourceNotes
from app.tables.values.locale import spellings_in_file, telling_cells
from engine.service_api import NEW_LEVEL, Bools, Floats

MOST_UNUSED_NAMES = 25_000
_NUMBERS = frozenset({int, float})


@dataclass(frozen=True)
class Inputs:
    x: Floats  # (n, d), not finite where a value is missing or cannot be used
    cell: Callable[[int, int], Any]  # the value as it was sent, for messages
    weights: Floats | None = None
    gaps: Bools | None = None  # (n, d): the NaN that mean "missing"
    misshapen: dict[int, int] = field(default_factory=dict)  # row -> how many values it has
    exposures: Floats | None = None  # as they were read, so perhaps NaN or not above 0


@dataclass(frozen=True)
class Columns:
    """Rows that were matched to the model's inputs and any weights, with their cells as sent."""

    served: Served
    cells: Sequence[Cells]
    readers: list[ColumnReader]
    misshapen: dict[int, int] = field(default_factory=dict)  # as in `Inputs`

    def need_parsers(self) -> bool:
        return any(map(ColumnReader.needs_parsers, self.readers, self.cells))

    def read(self) -> Inputs:
        inputs = read_columns(self.served, self.cells, self.readers)
        if self.misshapen:
            assert inputs.gaps is not None
            inputs.misshapen.update(self.misshapen)
            inputs.gaps[list(self.misshapen)] = False
        return inputs


Gathered: TypeAlias = Inputs | Columns
"""Rows of plain numbers are `Inputs` at once. All others have yet to be read."""


def match_features(served: Served, names: Iterable[str]) -> list[list[str]]:
    """For each of the model's inputs, the given names that mean it. Raises when one has none."""
    given, exact = dict.fromkeys(names), set(served.inputs)
    if len(given) > MOST_UNUSED_NAMES + len(exact):
        raise InvalidError(
            "invalid_row", f"The rows hold {len(given):,} different names. Send only the features."
        )
    spare = [name for name in given if name not in exact]
    loosely = matcher(spare)
    found = [
        [feature] * (feature in given) + (loosely(feature) if spare else [])
        for feature in served.inputs
    ]
    absent = [name for name, keys in zip(served.inputs, found, strict=True) if not keys]
    if absent == [served.record.exposure]:
        raise InvalidError(
            "missing_exposure",
            f"No row has the exposure {quoted(absent[0])}, by which this model multiplies its "
            "rate. Add it to each row, or set it to 1 for the rate.",
        )
    if absent:
        raise InvalidError(
            "missing_feature",
            f"No row has the feature {listed(list(map(quoted, absent)))}. The model needs "
            f"{listed(list(map(quoted, served.inputs)), 30)}.",
        )
    return found


def match_columns(served: Served, names: Iterable[str]) -> list[str]:
    found = match_features(served, names)
    for feature, keys in zip(served.inputs, found, strict=True):
        if len(keys) > 1 and keys[0] != feature:
            raise _ambiguous(feature, keys)
    return [keys[0] for keys in found]


def _ambiguous(feature: str, keys: list[str]) -> InvalidError:
    return InvalidError(
        "ambiguous_column",
        f"{' and '.join(map(quoted, keys))} could each be the feature {quoted(feature)}. Spell one "
        "of them exactly so.",
    )


def from_rows(served: Served, rows: list[Any]) -> Gathered:
    """Objects matched by name, or lists in feature order with any exposure last."""
    if (quick := _from_plain_rows(served, rows)) is not None:
        return quick
    width = len(served.inputs)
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
            f"{listed(list(map(quoted, served.inputs)), 30)}.",
        )
    objects = [row for row in rows if isinstance(row, dict)]
    names = dict.fromkeys(chain.from_iterable(objects))
    all_objects = len(objects) == len(rows) > 0
    # Beside no unknown name, which could be its misspelling, an absent one is a gap.
    known = {*served.inputs, *served.record.table_columns}
    omits_gaps = served.record.missing == "learn" and names and known.issuperset(names)
    implied = [name for name in served.features if omits_gaps and name != served.record.exposure]
    spellings = match_features(served, [*names, *(implied if all_objects else served.inputs)])
    blank = [None] * width
    ordered = [
        [_value(row, *each) for each in zip(served.inputs, spellings, strict=True)]
        if isinstance(row, dict)
        else (row if len(row) == width else blank)
        for row in rows
    ]
    columns = [[row[at] for row in ordered] for at in range(width)]
    if served.record.weights and (keys := matches(served.record.weights, names)):
        columns.append([row.get(keys[0]) if isinstance(row, dict) else None for row in rows])
    return Columns(served, columns, readers_for(served, len(columns)), misshapen)


def _value(row: dict[str, Any], feature: str, keys: list[str]) -> Any:
    if len(keys) == 1 or feature in row:
        return row.get(keys[0])
    present = [key for key in keys if key in row]
    if len(present) > 1:
        raise _ambiguous(feature, present)
    return row[present[0]] if present else None


def _from_plain_rows(served: Served, rows: list[Any]) -> Inputs | None:
    """The usual request: every value a number, under its exact name or in its place."""
    if not (served.takes_numbers_as_they_are and rows):
        return None
    names = served.inputs
    with suppress(KeyError, TypeError, OverflowError):
        ordered = [row if type(row) is list else [row[name] for name in names] for row in rows]
        values = list(chain.from_iterable(ordered))
        if _NUMBERS.issuperset(map(type, values)) and set(map(len, ordered)) == {len(names)}:
            x = np.array(values, dtype=float).reshape(len(rows), -1)
            if served.record.missing != "learn" or not np.isnan(x).any():
                return Inputs(
                    np.ascontiguousarray(x[:, : len(served.features)]),
                    lambda row, column: ordered[row][column],
                    exposures=_exposures(served, x),
                )
    return None


def _exposures(served: Served, values: Floats) -> Floats | None:
    return None if served.exposure_at is None else values[:, served.exposure_at]


def from_columns(served: Served, named: Mapping[str, Cells]) -> Columns:
    """Lists or series of one length, by name."""
    columns = [named[name] for name in _needed(served, list(named))]
    if len(set(map(len, columns))) > 1:
        raise InvalidError("invalid_row", "The columns differ in length. Fill the gaps with null.")
    return Columns(served, columns, readers_for(served, len(columns)))


def from_source(served: Served, source: Source) -> Columns:
    columns = [source.frame[:, at] for at in positions_in(served, source.notes)]
    readers = readers_for(served, len(columns))
    telling = list(map(telling_cells, columns, [reader.known for reader in readers]))
    return Columns(served, columns, in_file(readers, telling, source.notes))


def in_file(
    readers: list[ColumnReader], telling: list[pl.Series], notes: SourceNotes
) -> list[ColumnReader]:
    """The readers for a file that has these `telling_cells`."""
    spellings = spellings_in_file([reader.known for reader in readers], telling, notes)
    return [replace(reader, spelling=own) for reader, own in zip(readers, spellings, strict=True)]


def _needed(served: Served, names: list[str]) -> list[str]:
    weights = matches(served.record.weights, names) if served.record.weights else []
    return match_columns(served, names) + weights[:1]


def positions_in(served: Served, notes: SourceNotes) -> list[int]:
    """Of the model's inputs and then, if it is there, of the weights."""
    unnamed = not notes.has_header and not set(served.inputs) <= set(notes.names)
    if unnamed and len(notes.names) == len(served.inputs):
        return list(range(len(notes.names)))
    places = {name: at for at, name in enumerate(notes.names)}
    return [places[name] for name in _needed(served, notes.names)]


def number_reader(served: Served, name: str) -> ColumnReader:
    """For the weights or the target."""
    return reader_of(served.record, Encoding(name=name, type="number"))


def readers_for(served: Served, columns: int) -> list[ColumnReader]:
    if columns > len(served.readers) and served.record.weights:
        return [*served.readers, number_reader(served, served.record.weights)]
    return served.readers


def read_columns(served: Served, columns: Sequence[Cells], readers: list[ColumnReader]) -> Inputs:
    """The inputs and any weights."""
    width, weights_at = len(served.features), len(served.inputs)
    x, gaps = (
        np.empty((len(columns[0]), len(columns))),
        np.empty((len(columns[0]), len(columns)), bool),
    )
    for at, (reader, cells) in enumerate(zip(readers, columns, strict=True)):
        x[:, at], gaps[:, at] = reader.read(cells)
        if reader.encoding.levels is not None and not served.predictor.answers_new_level(at):
            x[x[:, at] == NEW_LEVEL, at] = np.nan
    return Inputs(
        np.ascontiguousarray(x[:, :width]),
        lambda row, column: columns[column][row],
        x[:, weights_at] if len(columns) > weights_at else None,
        gaps[:, :width],
        exposures=_exposures(served, x),
    )
