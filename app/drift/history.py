"""A model's latest evaluations. They outlive their jobs and datasets, and go with the model."""

from datetime import datetime

import sqlalchemy as sa
from pydantic import BaseModel, Field

from app.db.database import Now
from app.db.paging import Page, Paging, moment, newest_first
from app.db.schema import model_evaluations
from app.db.workspace import Workspace
from app.jobs.findings import ErrorComparison
from app.jobs.schemas import Evaluation, ScoringResult
from app.models import store as models

# About a year of weekly evaluations.
KEPT_EVALUATIONS = 50


class PastEvaluation(BaseModel):
    """What a scoring with the target found. Its job and its dataset may have been deleted since."""

    at: datetime
    job_id: str
    dataset_id: str
    dataset_name: str
    evaluation: Evaluation
    against_validation: ErrorComparison | None
    drifted_features: list[str] = Field(description="The names of those that had drifted.")


def record(
    connection: sa.Connection,
    result: ScoringResult,
    *,
    model_id: str,
    job_id: str,
    dataset_id: str,
    dataset_name: str,
) -> None:
    """In the transaction that ends the scoring. One without an evaluation leaves nothing."""
    if result.evaluation is None:
        return
    features = result.drift.features if result.drift else []
    findings = result.model_dump(mode="json", include={"evaluation", "against_validation"}) | {
        "dataset_id": dataset_id,
        "dataset_name": dataset_name,
        "drifted_features": [each.name for each in features if each.drifted],
    }
    connection.execute(
        model_evaluations.insert().values(
            id=job_id, created_at=Now(), model_id=model_id, findings=findings
        )
    )
    columns = model_evaluations.c
    own = columns.model_id == model_id
    beyond = sa.select(columns.seq).where(own).order_by(columns.seq.desc()).offset(KEPT_EVALUATIONS)
    if (newest_to_go := connection.scalar(beyond.limit(1))) is not None:
        connection.execute(model_evaluations.delete().where(own, columns.seq <= newest_to_go))


def page(workspace: Workspace, reference: str, paging: Paging) -> Page[PastEvaluation]:
    with workspace.read() as connection:
        model_id = models.row_of(connection, reference).id
        query = sa.select(model_evaluations).where(model_evaluations.c.model_id == model_id)
        rows, cursor = newest_first(connection, query, model_evaluations, paging)
    items = [
        PastEvaluation(at=moment(row.created_at), job_id=row.id, **row.findings) for row in rows
    ]
    return Page(items=items, next=cursor)
