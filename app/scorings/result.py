"""A scoring's stored parts, as one CSV or Parquet file."""

from collections.abc import Iterator
from pathlib import Path
from typing import IO

import polars as pl

from app.datasets.parts import part_name
from app.db import blobs
from app.db.workspace import Workspace
from app.errors import ConflictError
from app.jobs.schemas import Job, ScoringResult
from app.predictions.tabular import as_csv
from app.scorings.reading import READING, InputColumn, Reading
from app.scratch import scratch_folder
from app.tables.values.dates import numbered_moments
from app.tables.values.known import read_moments, read_numbers
from app.tables.values.missing import cleaned, without_marked

_KEY = "^0[0-9]+$|^[0-9]{16,}$"  # which a number would not keep


def result_of(job: Job) -> ScoringResult:
    if job.kind != "scoring":
        raise ConflictError("no_result", "A fit's result is its model: see the job's 'model_id'.")
    if job.result is None:
        advice = "Start another." if job.ended else "Wait for it with GET /jobs/{id}?wait=60."
        raise ConflictError("no_result", f"The job's status is {job.status}. {advice}")
    return job.result


def _parts(workspace: Workspace, job: Job) -> Iterator[pl.DataFrame]:
    number = rows = 0
    while rows < result_of(job).rows:
        with workspace.read() as connection:
            data = blobs.get(connection, job.id, part_name(number))
        part = pl.read_parquet(data)
        number, rows = number + 1, rows + part.height
        yield part


def _reading(workspace: Workspace, job: Job) -> Reading:
    with workspace.read() as connection:
        return Reading.model_validate_json(blobs.get(connection, job.id, READING))


def csv_pieces(workspace: Workspace, job: Job) -> Iterator[bytes]:
    reading = _reading(workspace, job)
    yield as_csv(pl.DataFrame([result_of(job).columns], orient="row"))
    for part in _parts(workspace, job):
        if reading.from_workbook:  # which gives each date a time
            part = part.with_columns(pl.col(pl.String).str.replace("^([-0-9]{10}) 00:00:00$", "$1"))
        yield as_csv(part)


def parquet_file(workspace: Workspace, job: Job) -> IO[bytes]:
    """Open and nameless. Parquet ends with its index, so it is written before it is sent."""
    reading, names = _reading(workspace, job), result_of(job).columns
    inputs = dict(enumerate(reading.columns))
    keys, fractions = set(), set()
    with scratch_folder() as folder:
        paths: list[Path] = []
        for part in _parts(workspace, job):
            typed = {at: _typed(part[:, at], column) for at, column in inputs.items()}
            for at, values in typed.items():
                if values.dtype == pl.Float64:
                    if part.dtypes[at] == pl.String and part[:, at].str.contains(_KEY).any():
                        keys.add(at)
                    if not ((values == values.round()) & (values.abs() < 2**53)).all():
                        fractions.add(at)
            paths.append(folder / f"{len(paths)}.parquet")
            both = part.hstack([values.alias(f"typed{at}") for at, values in typed.items()])
            both.write_parquet(paths[-1], compression="uncompressed")
        columns = [pl.nth(at) for at in range(len(names))]
        for at in inputs.keys() - keys:
            whole = typed[at].dtype == pl.Float64 and at not in fractions
            columns[at] = pl.col(f"typed{at}").cast(pl.Int64 if whole else typed[at].dtype)
        result = pl.scan_parquet(paths, glob=False).select(map(pl.Expr.alias, columns, names))
        result.sink_parquet(folder / "result", row_group_size=100_000)
        return (folder / "result").open("rb")


def _typed(cells: pl.Series, column: InputColumn) -> pl.Series:
    if cells.dtype not in (pl.String, pl.Categorical):
        return cells
    text = cleaned(cells.cast(pl.String), column.missing_values)
    if column.type == "number":
        return without_marked(read_numbers(text, column.spelling), column.missing_values)
    if column.type == "datetime":
        return read_moments(text, column.spelling).fill_null(numbered_moments(text))
    return text
