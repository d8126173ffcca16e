"""A file of new rows, laid out as the old dataset is: its columns, by its names, in its order."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from tempfile import mkdtemp
from typing import Any

import polars as pl

from app.config import Config
from app.datasets.appending.new_values import AsBefore
from app.datasets.appending.old_rows import OldRows
from app.datasets.record import Dataset
from app.errors import InvalidError, listed, quoted
from app.tables.columns import typed_table
from app.tables.layout.margins import is_blank
from app.tables.layout.source import source_of
from app.tables.names import find_name, matcher, tidy_name, unique_names
from app.tables.reader import cells_of
from app.tables.table import Cells, ColumnType, ReadOptions, Source, Table, slot
from engine.service_api import Notice

_LAYOUT = {"separator", "header_row", "sheet"}


def read_like(
    old_rows: OldRows, path: Path, given: ReadOptions, *, folder: Path, config: Config
) -> Table:
    """The text of the table's source may be in `folder`."""
    old = old_rows.dataset
    reader = _Reader(old, path, folder, config)
    cells, options = reader.first_that_fits(given)
    names = _names_of(cells)
    own_names = _matched(old, names, has_header=cells.format.header_row != 0)
    old_names = {own: name for name, own in own_names.items()}
    in_file = {find_name(name, names, "types"): kind for name, kind in given.types.items()}
    named = {old_names[own]: kind for own, kind in in_file.items() if own in old_names}
    _check_types(old, named)

    source, _ = source_of(cells, options)
    conversion = AsBefore(old_rows, source.notes, old_names=old_names, named=set(named))
    table = typed_table(cells, options.model_copy(update={"types": in_file}), config, conversion)
    conversion.raise_faults()
    _check_unnamed(table, cells, own_names)
    return _arranged(table, own_names)


class _Reader:
    """Tries the layouts that a file may have."""

    def __init__(self, old: Dataset, path: Path, folder: Path, config: Config) -> None:
        self._old = old
        self._path = path
        self._folder = folder
        self._config = config

    def first_that_fits(self, given: ReadOptions) -> tuple[Cells, ReadOptions]:
        """The first reading that finds all the old columns. If none does, detection's fault."""
        for options in self._candidates(given):
            with suppress(InvalidError):
                cells = self.cells(options)
                _matched(self._old, _names_of(cells), has_header=cells.format.header_row != 0)
                return cells, options
        options = self._with_layout(given, {})
        return self.cells(options), options

    def _candidates(self, given: ReadOptions) -> Iterator[ReadOptions]:
        old = self._old
        overridden = old.overrides.model_dump(include=_LAYOUT) if old.overrides else {}
        detected = old.format.model_dump(include=_LAYOUT)
        layouts = [
            overridden | {"sheet": overridden.get("sheet") or old.format.sheet},
            {},
            # Without a header, any file of the right width would fit, so that is not tried.
            detected | {"header_row": old.format.header_row or None},
        ]
        tried = []
        for layout in layouts:
            if (options := self._with_layout(given, layout)) not in tried:
                tried.append(options)
                yield options

    def _with_layout(self, given: ReadOptions, layout: dict[str, Any]) -> ReadOptions:
        inherited = layout | {
            "missing_values": self._old.source.options.missing_values,
            "keep_totals": bool(self._old.overrides and self._old.overrides.keep_totals),
        }
        own = given.model_dump(exclude_unset=True, exclude={"types"})
        return ReadOptions().model_copy(update=inherited | own)

    def cells(self, options: ReadOptions) -> Cells:
        folder = Path(mkdtemp(dir=self._folder))
        code_page = self._old.format.code_page
        return cells_of(
            self._path, folder, options, self._config, as_text=True, code_page=code_page
        )


def _names_of(cells: Cells) -> list[str]:
    """As an upload would name the columns."""
    columns = zip(cells.names, cells.frame, strict=True)
    return unique_names([name for name, each in columns if name or not is_blank(each).all()])[0]


def _matched(old: Dataset, names: list[str], *, has_header: bool) -> dict[str, str]:
    """For each old column, in order, its name in the new file."""
    exact = set(old.names) & set(names)
    alike = matcher(name for name in names if name not in exact)
    found = {name: [name] if name in exact else alike(name) for name in old.names}
    own_names: dict[str, str] = {}
    taken = set()
    for name, candidates in found.items():
        if len(candidates) > 1:
            raise InvalidError(
                "ambiguous_column",
                f"The dataset's {quoted(name)} could be {' or '.join(map(quoted, candidates))} in "
                "the new file. Spell it exactly.",
            )
        if candidates and candidates[0] not in taken:
            own_names[name] = candidates[0]
            taken.add(candidates[0])
    others = listed([quoted(name) for name in names if name not in taken])
    if missing := [quoted(name) for name in old.names if name not in own_names]:
        instead = f" Its other columns are {others}." if others else ""
        raise InvalidError(
            "missing_column",
            f"The new file lacks the dataset's {listed(missing, 20)}.{instead} Add or rename "
            "columns, which may be empty. If its names were not found, set 'header_row'.",
        )
    if others and not has_header:
        raise InvalidError(
            "extra_columns",
            f"The new file has {len(names)} columns and the dataset has {len(old.names)}. Without "
            "a header, they cannot be matched. Remove the extra ones.",
        )
    return own_names


def _check_types(old: Dataset, named: dict[str, ColumnType]) -> None:
    """Each column must keep its type. One that was empty so far has none yet."""
    kept = {column.name: column.type for column in old.columns if column.missing < old.rows}
    for name, kind in named.items():
        was = kept.get(name, kind)
        if was != kind and {was, kind} != {"category", "text"}:
            raise InvalidError(
                "type_mismatch",
                f"types: {quoted(name)} has the type {was} in the dataset, and appending cannot "
                f"make it {kind}. Leave it out of 'types', or upload all the rows again.",
            )


def _check_unnamed(table: Table, cells: Cells, own_names: dict[str, str]) -> None:
    """An unnamed column that holds only a note is not counted, which renumbers those after it."""
    if table.source.notes.names == [column.name for column in table.columns]:
        return
    written = set(map(tidy_name, cells.names))
    if unnamed := [quoted(own) for own in own_names.values() if own not in written]:
        raise InvalidError(
            "ambiguous_column",
            "The new file has several columns without a name, and any could be the dataset's "
            f"{listed(unnamed)}. Name them, or remove the notes beside the table.",
        )


def _arranged(table: Table, own_names: dict[str, str]) -> Table:
    """With only the old columns, by the old names and in the old order."""
    names = [column.name for column in table.columns]
    positions = [names.index(own) for own in own_names.values()]
    in_source = [table.source.notes.names.index(own) for own in own_names.values()]
    notes = table.source.notes.model_copy(update={"names": list(own_names)})
    source = Source(notes, _selected(table.source.frame, in_source))
    warnings = table.warnings
    if extra := [quoted(name) for at, name in enumerate(names) if at not in positions]:
        message = (
            f"The dataset has no {listed(extra)}, so the new file's values there were left out. "
            "To add a column, upload all the rows again."
        )
        warnings = [*warnings, Notice("extra_columns", message)]
    return replace(
        table,
        frame=_selected(table.frame, positions),
        columns=[
            table.columns[at].model_copy(update={"name": name})
            for name, at in zip(own_names, positions, strict=True)
        ],
        warnings=warnings,
        spellings={name: each for name, each in table.spellings.items() if name in own_names},
        source=source,
    )


def _selected(frame: pl.DataFrame, positions: list[int]) -> pl.DataFrame:
    return pl.DataFrame({slot(place): frame[:, at] for place, at in enumerate(positions)})
