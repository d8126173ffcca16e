"""A scoring's stored parts, as one CSV or Parquet file."""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import IO

import polars as pl

from app.datasets.store import part_name
from app.db import blobs
from app.db.database import Database
from app.errors import ConflictError
from app.jobs.schemas import Job, ScoringResult
from app.scratch import scratch_folder
from app.tables.table import ISO_MOMENT


def result_of(job: Job) -> ScoringResult:
    if job.kind != "scoring":
        raise ConflictError("no_result", "A fit's result is its model: see the job's 'model_id'.")
    if job.result is None:
        advice = "Start another." if job.ended else "Wait for it with GET /jobs/{id}?wait=60."
        raise ConflictError("no_result", f"The job's status is {job.status}. {advice}")
    return job.result


def _parts(database: Database, job: Job) -> Iterator[pl.DataFrame]:
    number = rows = 0
    while rows < result_of(job).rows:
        with database.read() as connection:
            data = blobs.get(connection, job.id, part_name(number))
        part = pl.read_parquet(data)
        number, rows = number + 1, rows + part.height
        yield part


def csv_pieces(database: Database, job: Job) -> Iterator[bytes]:
    text, moments = pl.col(pl.String), pl.col(pl.Datetime)
    # An apostrophe keeps a spreadsheet from running text as a formula. A number needs none.
    is_formula = text.str.contains(r"^\s*[-=+@]") & ~text.str.contains(r"^[-+][0-9]*\.?[0-9]+$")
    guarded = pl.when(is_formula).then(text.str.replace("^", "'")).otherwise(text).name.keep()
    dated = moments.dt.to_string(ISO_MOMENT).str.strip_suffix("T00:00:00Z")
    header = pl.DataFrame([result_of(job).columns], orient="row")
    for part in chain([header], _parts(database, job)):
        yield (
            part.with_columns(guarded).with_columns(dated).write_csv(include_header=False).encode()
        )


def parquet_file(database: Database, job: Job) -> IO[bytes]:
    """Open and nameless. Parquet ends with its index, so it is written before it is sent."""
    with scratch_folder() as folder:
        paths: list[Path] = []
        for part in _parts(database, job):
            part.columns = result_of(job).columns
            paths.append(folder / f"{len(paths)}.parquet")
            part.write_parquet(paths[-1], compression="uncompressed")
        pl.scan_parquet(paths, glob=False).sink_parquet(folder / "result", row_group_size=100_000)
        return (folder / "result").open("rb")
