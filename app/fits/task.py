"""The fit job: a dataset's columns in, a model ready to store out."""

import numpy as np
import sqlalchemy as sa

import engine
from app.config import Config
from app.datasets import store as datasets
from app.db.workspace import Workspace
from app.fits import training_rows
from app.fits.plan import FitPlan
from app.jobs.leases import Attempt, succeed
from app.jobs.task import Commit, budget_of
from app.models import store as models
from app.models.encoding import as_engine_feature
from app.models.record import TRAINING, Bundle, Encoding, Groups, Record, as_groups
from engine.service_api import Progress, Summary, rows_numbered, to_arrays


def run_fit(attempt: Attempt, workspace: Workspace, config: Config, progress: Progress) -> Commit:
    plan = FitPlan.model_validate(attempt.plan)
    dataset = datasets.find(workspace, plan.dataset_id)
    table = training_rows.load(workspace, dataset, plan)
    rows = table.rows.tolist()
    with rows_numbered(rows):
        model = engine.fit(
            table.x,
            table.y,
            plan.settings,
            features=list(map(as_engine_feature, table.encodings)),
            weights=table.weights,
            groups=table.groups,
            time=table.time,
            exposure=table.exposure,
            missing="learn" if plan.missing == "learn" else "error",
            validate=plan.validates,
            budget=budget_of(config),
            progress=progress.report,
        )
    warnings = [
        *plan.warnings,
        *table.notices,
        *(w.renumbered(rows) for w in model.summary.warnings),
    ]
    time, groups = _time_and_groups(plan, model.summary)
    used = {plan.target, plan.weights, plan.exposure, *model.summary.features}
    encodings = [table.encodings[column] for column in model.columns]
    record = Record(
        request=plan.request,
        target=plan.target,
        weights=plan.weights,
        missing=plan.missing,
        groups=groups,
        time=time,
        time_zone=plan.time_zone or _only_zone(encodings),
        exposure=plan.exposure,
        positive=plan.levels.positive if plan.levels else None,
        negative=plan.levels.negative if plan.levels else None,
        encodings=encodings,
        decimal=dataset.format.decimal,
        date_order=dataset.format.date_order,
        spellings={name: each for name, each in dataset.source.spellings.items() if name in used},
        missing_values=dataset.source.options.missing_values or [],
        table_columns=dataset.names,
        code_page=dataset.format.code_page,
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
    training |= {} if table.exposure is None else {"exposure": table.exposure}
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


def _only_zone(encodings: list[Encoding]) -> str | None:
    zones = {each.time_zone for each in encodings if each.time_zone}
    return zones.pop() if len(zones) == 1 else None


def _time_and_groups(plan: FitPlan, summary: Summary) -> tuple[str | None, Groups]:
    """A series that the fit found is recorded as if it had been named."""
    validation = summary.validation
    if validation is None or validation.scheme != "time" or not validation.found_in:
        return plan.time, plan.groups
    time, *series = validation.found_in
    return time, as_groups(series)
