"""The fit job: a dataset's columns in, a model ready to store out."""

import numpy as np
import sqlalchemy as sa

import engine
from app.config import Config
from app.datasets import store as datasets
from app.db.database import Database
from app.fits import training_rows
from app.fits.plan import FitPlan
from app.fits.training_rows import TrainingRows
from app.jobs.leases import Attempt, succeed
from app.jobs.task import Commit, budget_of
from app.models import store as models
from app.models.encoding import as_engine_feature
from app.models.record import TRAINING, Bundle, Record
from engine.service_api import Notice, Progress, to_arrays, wild_target_notice


def run_fit(attempt: Attempt, database: Database, config: Config, progress: Progress) -> Commit:
    plan = FitPlan.model_validate(attempt.plan)
    dataset = datasets.find(database, plan.dataset_id)
    table = training_rows.load(database, dataset, plan)
    model = engine.fit(
        table.x,
        table.y,
        plan.settings,
        features=list(map(as_engine_feature, table.encodings)),
        weights=table.weights,
        groups=table.groups,
        time=table.time,
        missing="learn" if plan.missing == "learn" else "error",
        budget=budget_of(config),
        progress=progress.report,
    )
    warnings = [*plan.warnings, *table.notices, *_model_warnings(model, table)]
    used = {plan.target, plan.weights, *model.summary.features}
    record = Record(
        target=plan.target,
        weights=plan.weights,
        missing=plan.missing,
        groups=plan.groups,
        time=plan.time,
        encodings=[table.encodings[column] for column in model.columns],
        decimal=dataset.format.decimal,
        date_order=dataset.format.date_order,
        spellings={name: each for name, each in dataset.spellings.items() if name in used},
        missing_values=dataset.source_notes.options.missing_values or [],
        summary=model.summary.model_copy(update={"warnings": warnings}),
    )
    training = {
        "x": np.ascontiguousarray(table.x[:, model.columns]),
        "y": table.y,
        "weights": table.weights,
        "rows": table.rows,
        "beta": model.beta,
        "fitted": model.fitted,
    }
    training |= {} if model.held_out is None else {"held_out": model.held_out}
    arrays = to_arrays(model.predictor) | {TRAINING + k: v for k, v in training.items()}
    bundle = Bundle(record, model.path, arrays)

    def commit(connection: sa.Connection) -> None:
        succeed(
            connection,
            attempt,
            model_id=models.insert(connection, bundle, plan.name, plan.dataset_id),
        )

    return commit


def _model_warnings(model: engine.Model, table: TrainingRows) -> list[Notice]:
    """The engine knows neither the dataset's row numbers nor the columns that were left out."""
    wild = model.wild_rows
    renumbered = {
        wild_target_notice(wild, table.y[wild], model.wild_share): wild_target_notice(
            table.rows[wild], table.y[wild], model.wild_share
        )
    }
    warnings = [renumbered.get(warning, warning) for warning in model.summary.warnings]
    if model.summary.validation is None:
        return warnings
    codes = {warning.code for warning in warnings}
    return warnings + [each for each in table.unused_labels if each.code not in codes]
