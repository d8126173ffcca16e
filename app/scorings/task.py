"""The scoring job: one part of the dataset in memory at a time."""

import tempfile
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl
import sqlalchemy as sa

from app.config import Config
from app.datasets import store as datasets
from app.datasets.parts import as_parquet, left_out_rows, part_name, source_part, source_parts
from app.db import blobs
from app.db.database import Database
from app.jobs.leases import Attempt
from app.jobs.schemas import ScoringResult
from app.jobs.task import Commit
from app.models.catalog import Served, load
from app.predictions import inputs
from app.predictions.schemas import PredictionOptions
from app.predictions.service import Outcome, predict
from app.scorings.evaluation import Evaluator
from app.scorings.plan import ScoringPlan
from app.scorings.reading import READING, settle_reading
from app.tables.names import unique_names
from app.tables.table import slot
from engine.service_api import Progress


def run_scoring(attempt: Attempt, database: Database, config: Config, progress: Progress) -> Commit:
    plan = ScoringPlan.model_validate(attempt.plan)
    dataset = datasets.find(database, plan.dataset_id)
    with database.read() as connection:
        served = load(connection, plan.model_id)
    options, evaluator = plan.options, None
    if plan.target is not None:
        evaluator = Evaluator(options.interval or "prediction", options.level)
        options = options.model_copy(update={"interval": evaluator.interval})
    reading = settle_reading(database, dataset, served, plan.target)
    notes, left_out = dataset.source_notes, left_out_rows(database, dataset)
    positions = inputs.positions_in(served, notes)
    # Nameless, so that it vanishes with this process if the job is killed.
    spool = tempfile.TemporaryFile()  # noqa: SIM115
    sizes, flags, done, scored = [], Counter[str](), 0, 0
    for number in source_parts(dataset):
        progress.report("scoring", done / notes.rows)
        part = source_part(database, dataset, number)
        columns = [part[:, at] for at in positions]
        given = inputs.read_columns(served, columns, notes, reading.conventions)
        outcome = predict(served, given, options)
        if evaluator is not None and plan.target is not None:
            reader = inputs.number_reader(served, served.record.target, notes)
            cells = part[:, notes.names.index(plan.target)]
            observed, _ = reader.read(cells, lambda: reading.target or reader.spelling)  # noqa: B023
            is_data = ~np.isin(done + np.arange(part.height), left_out) & np.isfinite(observed)
            evaluator.add(np.where(is_data, observed, np.nan), outcome.prediction)
        added = _added_columns(served, outcome, plan.options)
        beside = [values.alias(slot(at)) for at, values in enumerate(added.values(), part.width)]
        sizes.append(spool.write(as_parquet(part.hstack(beside))))
        flags.update(flag["code"] for flag in outcome.flags)
        done, scored = done + part.height, scored + added["prediction"].count()
    result = ScoringResult(
        rows=done,
        scored=scored,
        flags=flags,
        columns=unique_names([*notes.names, *added])[0],
        warnings=notes.warnings + reading.conventions.warnings,
        evaluation=evaluator and evaluator.result(),
    )

    def spooled() -> Iterator[tuple[str, bytes]]:
        yield READING, reading.model_dump_json().encode()
        spool.seek(0)
        for number, size in enumerate(sizes):
            yield part_name(number), spool.read(size)

    def commit(connection: sa.Connection) -> dict[str, Any]:
        blobs.put(connection, attempt.job_id, spooled())
        return {"result": result.model_dump(mode="json")}

    return commit


def _added_columns(
    served: Served, outcome: Outcome, options: PredictionOptions
) -> dict[str, pl.Series]:
    found = outcome.prediction
    numbers = {"prediction": found.values}
    if options.interval:
        numbers |= {"lower": found.lower, "upper": found.upper, "std_error": found.std_errors}  # type: ignore[dict-item]
    if found.slopes is not None:
        numbers |= {
            f"slope_{name}": each
            for name, each in zip(served.features, found.slopes.T, strict=True)
        }
    codes: list[str | None] = [None] * len(found.values)
    for flag in outcome.flags:
        codes[flag["row"]] = flag["code"]
    columns = {
        name: pl.Series(np.asarray(each), nan_to_null=True) for name, each in numbers.items()
    }
    return columns | {"flag": pl.Series(codes, dtype=pl.String)}
