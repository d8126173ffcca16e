"""Checks that a model can score a dataset."""

from pydantic import BaseModel, ConfigDict

from app.datasets.record import Dataset
from app.models.catalog import Served
from app.naming import Reference
from app.predictions.inputs import positions_in
from app.predictions.outcome import QUANTILE_WORK
from app.predictions.schemas import PredictionOptions
from app.tables.names import matches

SECONDS_AN_OPERATION, SECONDS_A_CELL = 3e-10, 4e-7


class ScoringRequest(PredictionOptions):
    model_config = ConfigDict(
        json_schema_extra={
            "examples": [{"model": "ozone", "dataset": "ozone", "interval": "prediction"}]
        }
    )

    model: Reference
    dataset: Reference


class ScoringPlan(BaseModel):
    model_id: str
    dataset_id: str
    options: PredictionOptions
    target: str | None  # the dataset's column, if it has one
    part: int | None = None  # of the dataset's source, for a job that has been split


def plan_scoring(request: ScoringRequest, served: Served, dataset: Dataset) -> ScoringPlan:
    positions_in(served, dataset.source)  # which refuses a dataset that lacks an input
    targets = [dataset.column(name) for name in matches(served.record.target, dataset.names)]
    # A yes/no model reads any column as levels, and refuses those that it does not know.
    has_levels = served.record.positive is not None
    is_evaluated = len(targets) == 1 and (has_levels or targets[0].type == "number")
    return ScoringPlan(
        model_id=served.id,
        dataset_id=dataset.id,
        options=PredictionOptions(**request.model_dump(exclude={"model", "dataset"})),
        target=targets[0].name if is_evaluated else None,
    )


def estimated_seconds(plan: ScoringPlan, served: Served, dataset: Dataset) -> float:
    """Intervals cost far less in bulk than for one row, some times as much as the fit."""
    work = served.predictor.work(interval=False, slopes=plan.options.slopes)
    quantiles = len(plan.options.quantiles or ())
    work *= 5 if plan.options.interval or quantiles or plan.target else 1
    work += QUANTILE_WORK * quantiles
    cells = (len(dataset.columns) + quantiles) * SECONDS_A_CELL
    return 0.1 + dataset.source.rows * (work * SECONDS_AN_OPERATION + cells)
