"""Makes a new dataset from a stored one's file, with other overrides."""

import polars as pl

from app.config import Config
from app.datasets import store
from app.datasets.parts import left_out_rows, source_part, source_parts, write_file
from app.datasets.record import Dataset
from app.db.workspace import Workspace
from app.errors import InvalidError, listed
from app.scratch import scratch_folder
from app.tables.columns import typed_table
from app.tables.names import find_name
from app.tables.table import Cells, ReadOptions
from app.tables.values.dates import without_zone

_OF_THE_FILE = {"encoding", "separator", "header_row", "sheet"}


def reread(
    config: Config, workspace: Workspace, reference: str, given: ReadOptions, name: str | None
) -> Dataset:
    old = store.find(workspace, reference)
    options = _with_earlier_overrides(old, given)
    if old.file_parts:
        with scratch_folder() as folder:
            write_file(workspace, old, folder / "file")
            return store.create(config, workspace, folder / "file", options, name or old.name)

    lacking = _OF_THE_FILE if old.source.has_text else {*_OF_THE_FILE, "decimal", "date_order"}
    if asked := lacking & given.model_fields_set:
        raise InvalidError(
            "file_not_kept",
            f"This dataset keeps its cells and not its file, so {listed(sorted(asked))} cannot be "
            "changed. Upload the file again, with that override.",
        )
    # What were numbers and dates stay so, even where several files spelled them differently.
    kept = {each.name: each.type for each in old.columns if each.type in ("number", "datetime")}
    of_cells = options.model_copy(update={"types": kept | options.types, "keep_totals": True})
    table = typed_table(_cells(workspace, old, with_totals=given.keep_totals), of_cells, config)
    table.spellings.update(old.source.spellings | table.spellings)
    return store.insert(workspace, table, options, name or old.name, file=None)


def _with_earlier_overrides(old: Dataset, given: ReadOptions) -> ReadOptions:
    """So that questions can be answered one at a time."""
    earlier = (old.overrides or old.source.options).model_dump(exclude_defaults=True)
    now = given.model_dump(exclude_unset=True)
    if now.keys() & _OF_THE_FILE:  # which may give the columns other names
        return ReadOptions.model_validate(earlier | {"types": {}, "columns": {}} | now)
    names = old.source.names
    types = {}
    columns: dict[str, dict[str, object]] = {}
    for overrides in (earlier, now):
        for name, kind in overrides.get("types", {}).items():
            types[find_name(name, names, "types")] = kind
        for name, own in overrides.get("columns", {}).items():
            columns.setdefault(find_name(name, names, "columns"), {}).update(own)
    return ReadOptions.model_validate(earlier | now | {"types": types, "columns": columns})


def _cells(workspace: Workspace, old: Dataset, *, with_totals: bool) -> Cells:
    frame = pl.concat(source_part(workspace, old, number) for number in source_parts(old))
    if not with_totals:
        frame = frame.filter(~pl.int_range(pl.len()).is_in(left_out_rows(workspace, old)))
    names = old.source.names
    is_index = [column.name for column in old.columns if column.role == "index"]
    return Cells(
        pl.DataFrame(list(map(without_zone, frame))),
        ["" if name in is_index and name == "column_1" else name for name in names],
        old.format.model_copy(update={"decimal": None, "date_order": None}),
        stored_numbers=set(map(names.index, old.source.stored_numbers)),
        zones={
            at: dtype.time_zone
            for at, dtype in enumerate(frame.dtypes)
            if isinstance(dtype, pl.Datetime) and dtype.time_zone
        },
    )
