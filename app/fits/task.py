"""The fit job: a dataset's columns in, a model ready to store out."""

from datetime import UTC
from typing import Any

import numpy as np
import polars as pl
import sqlalchemy as sa

import engine
from app.config import Config
from app.datasets import store as datasets
from app.datasets.store import Dataset
from app.db.database import Database
from app.errors import listed, quoted
from app.fits.plan import FitPlan
from app.jobs.leases import Attempt
from app.jobs.task import Commit, budget_of
from app.models import store as models
from app.models.encoding import encode_series
from app.models.record import TRAINING, Bundle, Encoding, Record
from engine.service_api import LEAST_ROWS, Ints, Notice, Progress, to_arrays


def run_fit(attempt: Attempt, database: Database, config: Config, progress: Progress) -> Commit:
    plan = FitPlan.model_validate(attempt.plan)
    dataset = datasets.find(database, plan.dataset_id)
    names = list(dict.fromkeys([plan.target, *plan.features, *filter(None, [plan.weights])]))
    frame = pl.concat(datasets.parts(database, dataset, names))
    frame, rows, notices = _complete_rows(frame, dataset, plan, names)
    columns = [frame[dataset.slot(name)] for name in plan.features]
    encodings = [_encoding(dataset, *each) for each in zip(plan.features, columns, strict=True)]
    x = np.empty((frame.height, len(columns)))
    for at, encoding in enumerate(encodings):
        x[:, at] = encode_series(encoding, columns[at])
    y = frame[dataset.slot(plan.target)].cast(pl.Float64).to_numpy()
    weights = np.ones(len(y))
    if plan.weights is not None:
        weights = frame[dataset.slot(plan.weights)].cast(pl.Float64).to_numpy()
    del frame, columns
    model = engine.fit(
        x,
        y,
        plan.settings,
        features=[engine.Feature(each.name, len(each.levels or ())) for each in encodings],
        weights=weights,
        budget=budget_of(config),
        progress=progress.report,
    )
    warnings = [*plan.warnings, *notices, *model.summary.warnings]
    record = Record(
        target=plan.target,
        weights=plan.weights,
        encodings=[encodings[column] for column in model.columns],
        decimal=dataset.format.decimal,
        date_order=dataset.format.date_order,
        summary=model.summary.model_copy(update={"warnings": warnings}),
    )
    training = {
        "x": np.ascontiguousarray(x[:, model.columns]),
        "y": y,
        "weights": weights,
        "rows": rows,
        "beta": model.beta,
        "fitted": model.fitted,
    }
    arrays = to_arrays(model.predictor) | {TRAINING + k: v for k, v in training.items()}
    bundle = Bundle(record, model.path, arrays)

    def commit(connection: sa.Connection) -> dict[str, Any]:
        return {"model_id": models.insert(connection, bundle, plan.name, plan.dataset_id)}

    return commit


def _complete_rows(
    frame: pl.DataFrame, dataset: Dataset, plan: FitPlan, names: list[str]
) -> tuple[pl.DataFrame, Ints, list[Notice]]:
    kept, notices = np.ones(frame.height, dtype=bool), []
    if gaps := [column for column in map(dataset.column, names) if column.missing]:
        for column in gaps:
            kept &= frame[dataset.slot(column.name)].is_not_null().to_numpy()
        gaps.sort(key=lambda column: -column.missing)
        counts = listed([f"{quoted(column.name)} in {column.missing:,}" for column in gaps], 20)
        message = (
            f"{(~kept).sum():,} of {len(kept):,} rows were dropped for a missing value: {counts}."
        )
        if kept.mean() < 0.7:
            message += " Leave the emptiest columns out of 'features' to keep more rows."
        if kept.sum() < LEAST_ROWS:
            raise engine.DataError("too_few_rows", message)
        notices.append(Notice("rows_dropped", message))
    if plan.weights is not None:
        weightless = kept & (frame[dataset.slot(plan.weights)] == 0).fill_null(False).to_numpy()
        if weightless.any():
            message = f"{weightless.sum():,} rows have weight 0, and were left out."
            notices.append(Notice("zero_weights", message))
            kept &= ~weightless
    return frame if kept.all() else frame.filter(kept), np.flatnonzero(kept), notices


def _encoding(dataset: Dataset, name: str, values: pl.Series) -> Encoding:
    kind = dataset.column(name).type
    if kind == "category":
        return Encoding(name=name, type=kind, levels=values.unique().sort().to_list())
    if kind == "datetime":
        first_day = values.dt.truncate("1d").sort()[0]
        return Encoding(name=name, type=kind, origin=first_day.replace(tzinfo=UTC), unit="day")
    return Encoding(name=name, type="number")
