"""The description of an appended dataset: its columns, its source and its warnings."""

from collections import defaultdict

import polars as pl

from app.datasets.appending.old_rows import OldRows
from app.datasets.joining import as_type
from app.datasets.record import Dataset, Joining, StoredSource
from app.errors import listed, quoted
from app.tables.columns import summary_of
from app.tables.table import Column, Question, Spelling, ValueOptions
from app.tables.values.drafts import Draft
from app.tables.values.inference import are_levels
from app.tables.values.roles import find_role
from app.tables.values.suspicions import check_dates, check_numbers
from engine.service_api import Notice

# These describe one append, and the next does not repeat them.
_OF_ONE_APPEND = ("repeated_rows", "new_levels", "levels_respelled", "extra_columns")
# A fault that every month's file has would otherwise fill the list.
MOST_ALIKE_WARNINGS = 3
SHOWN_ROWS = 5


def combined(old: OldRows, batch: Dataset, new_values: pl.DataFrame) -> Dataset:
    """The dataset of the old rows and then the batch's. It takes the batch's id and name."""
    before = old.dataset
    values = pl.DataFrame([_stacked(*pair) for pair in zip(old.values, new_values, strict=True)])
    columns = [
        _column(was, now, each, old_rows=before.rows)
        for was, now, each in zip(before.columns, batch.columns, values, strict=True)
    ]
    joining = Joining(
        as_written=_is_written_alike(before, batch),
        whole_numbers={each.name for each in values if each.dtype == pl.Int64},
    )
    conventions = {
        "decimal": old.decimal or before.format.decimal,
        "date_order": before.format.date_order or batch.format.date_order,
    }
    return Dataset(
        id=batch.id,
        name=batch.name,
        created_at=batch.created_at,
        rows=values.height,
        columns=columns,
        format=before.format.model_copy(update=conventions),
        warnings=[
            *_of_the_files(before.warnings, batch.warnings, before),
            *_new_levels(before, values),
            *_repeated_rows(columns, values, old_rows=before.rows),
        ],
        questions=_questions(before, batch, columns, values),
        appended_to=before.id,
        part_rows=min(before.part_rows, batch.part_rows),
        source=_source(before, batch, as_written=joining.as_written),
        overrides=before.overrides,
        joining=joining,
        batches=[*(before.batches or [before]), batch],
    )


def _stacked(old: pl.Series, new: pl.Series) -> pl.Series:
    dtypes = [each.dtype for each in (old, new) if each.count()] or [new.dtype]
    dtype = pl.Float64() if pl.Float64 in dtypes else dtypes[-1]
    return pl.concat([as_type(old, dtype), as_type(new, dtype)])


def _column(was: Column, now: Column, values: pl.Series, *, old_rows: int) -> Column:
    kind = was.type if was.missing < old_rows else now.type
    old_values = values.head(old_rows).drop_nulls()
    # Words that seldom recurred in a few rows may turn out to be levels. If they recurred
    # already, they were text for another reason.
    if kind == "text" and are_levels(values.drop_nulls()) and not are_levels(old_values):
        kind = "category"
    summary = summary_of(kind, values)
    role = find_role(was.name, kind, values, summary, unnamed_first=was.role == "index")
    if role is None and kind == "number" and values.slice(old_rows).is_unique().all():
        role = was.role  # a count of the rows starts again in each file
    return Column(name=was.name, type=kind, missing=values.null_count(), summary=summary, role=role)


def _is_written_alike(before: Dataset, batch: Dataset) -> bool:
    """Whether one reading suits the text of all the rows, as if they had come in one file."""
    old, new = before.source, batch.source
    if not old.has_text or (before.joining and not before.joining.as_written):
        return False
    is_text = before.format.type == batch.format.type == "csv"
    if not is_text or old.names != new.names or not _has_same_options(old.options, new.options):
        return False
    for name in before.names:
        was, now = (each.spellings.get(name, Spelling()) for each in (old, new))
        marks = {was.decimal or before.format.decimal, now.decimal or batch.format.decimal}
        orders = {was.date_order, now.date_order}
        if len(marks - {None}) > 1 or len(orders - {None}) > 1 or was.unit != now.unit:
            return False
    return True


def _has_same_options(old: ValueOptions, new: ValueOptions) -> bool:
    """The old overrides will be applied to all the text, so the new file must need no others."""
    return new.model_dump(exclude_defaults=True).items() <= old.model_dump().items()


def _source(before: Dataset, batch: Dataset, *, as_written: bool) -> StoredSource:
    """What a scoring reads, and what a model learns about the spelling of new rows."""
    old, new = before.source, batch.source
    rows = before.rows + batch.rows
    source_rows = old.rows + new.rows if as_written else rows
    shared = dict(old.shared.items() & new.shared.items()) if as_written else {}
    joined = {
        "names": before.names,
        "rows": source_rows,
        "stored_numbers": set(),
        "warnings": _of_the_files(old.warnings, new.warnings, before),
        "as_lines": False,
        "shared": shared,
        "spellings": _spellings(before.source.spellings, batch.source.spellings),
        "left_out": source_rows - rows,
    }
    return StoredSource.model_validate(dict(old) | joined)


def _spellings(old: dict[str, Spelling], new: dict[str, Spelling]) -> dict[str, Spelling]:
    """The old ones, with whatever only the new rows showed."""
    return new | {
        name: new.get(name, Spelling()).model_copy(update=each.model_dump(exclude_defaults=True))
        for name, each in old.items()
    }


def _of_the_files(old: list[Notice], new: list[Notice], before: Dataset) -> list[Notice]:
    """The old warnings that still hold, and the new file's. Those say whose lines they count."""
    lasting = [each for each in old if each.code not in _OF_ONE_APPEND]
    place = f" (In the file that added the rows from {before.rows:,} on.)"
    added = [
        Notice(each.code, each.message + place * (each.code not in _OF_ONE_APPEND)) for each in new
    ]
    subjects = tuple(f"{quoted(name)} " for name in before.names)
    counts: dict[tuple[str, str], int] = defaultdict(int)
    kept = []
    for warning in reversed(lasting):
        subject = next((each for each in subjects if warning.message.startswith(each)), "")
        counts[warning.code, subject] += 1
        if counts[warning.code, subject] <= MOST_ALIKE_WARNINGS:
            kept.append(warning)
    return [*reversed(kept), *added]


def _questions(
    before: Dataset, batch: Dataset, columns: list[Column], values: pl.DataFrame
) -> list[Question]:
    """Codes for gaps are sought in all the rows, since one may not stand out among a few."""
    questions = {each.column: each for each in (*batch.questions, *before.questions)}
    for column, each in zip(columns, values, strict=True):
        if column.type in ("number", "datetime"):
            told = [dataset.source.options.of_column(column.name) for dataset in (batch, before)]
            examined = Draft(
                column.name, column.type, max(told, key=lambda own: bool(own.keep_codes))
            )
            (check_numbers if column.type == "number" else check_dates)(examined, each)
            if examined.question:
                questions[column.name] = examined.question
    return list(questions.values())


def _new_levels(before: Dataset, values: pl.DataFrame) -> list[Notice]:
    warnings = []
    for column, each in zip(before.columns, values, strict=True):
        if column.type != "category" or column.role or column.missing == before.rows:
            continue
        levels = each.slice(before.rows).drop_nulls().unique(maintain_order=True)
        unseen = levels.filter(~levels.is_in(each.head(before.rows).unique().implode()))
        if len(unseen):
            message = (
                f"{quoted(column.name)} has levels that the old rows lack: "
                f"{listed(list(map(quoted, unseen)))}. If one is an old level under another name, "
                "correct the file and append it again."
            )
            warnings.append(Notice("new_levels", message))
    return warnings


def _repeated_rows(columns: list[Column], values: pl.DataFrame, *, old_rows: int) -> list[Notice]:
    """A count of the rows is left out of the comparison, since each export numbers them anew."""
    compared = [
        each
        for column, each in zip(columns, values, strict=True)
        if column.role not in ("index", "row_number")
    ]
    frame = pl.DataFrame(compared) if compared else values
    new = frame.slice(old_rows).with_row_index("row")
    repeats = new.join(frame.head(old_rows), on=frame.columns, how="semi", nulls_equal=True)
    if repeats.is_empty():
        return []
    rows = listed([str(row) for row in repeats["row"].sort().head(SHOWN_ROWS)])
    message = (
        f"{repeats.height:,} of the {new.height:,} new rows repeat an old row, such as the file's "
        f"row {rows}, counting from 0. They were kept. If the files overlap, delete this dataset "
        "and append only the rows that are new."
    )
    return [Notice("repeated_rows", message)]
