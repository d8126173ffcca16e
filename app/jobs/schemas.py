"""A job, as the API shows it."""

from datetime import datetime
from typing import Any, Literal, TypeAlias, get_args

import sqlalchemy as sa
from pydantic import BaseModel, Field

from app.db.paging import moment
from app.jobs.findings import Drift, ErrorComparison
from engine.service_api import Notice

Kind: TypeAlias = Literal["fit", "scoring"]
Status: TypeAlias = Literal["queued", "running", "succeeded", "failed", "cancelled"]
Lane: TypeAlias = Literal["quick", "long"]
LANES: tuple[Lane, ...] = get_args(Lane)
QUICK_SECONDS = 20  # by the estimate, which is on the cautious side
STATUSES: tuple[Status, ...] = get_args(Status)
ACTIVE: tuple[Status, ...] = ("queued", "running")


class JobError(BaseModel):
    code: str
    detail: str


class Evaluation(BaseModel):
    """Over the rows that have both a prediction and a value of the target."""

    rows: int
    rmse: float | None
    mae: float | None
    r_squared: float | None
    coverage: float | None = Field(description="The share of targets inside their interval.")
    interval: Literal["confidence", "prediction"]
    level: float
    total_ratio: float | None = Field(
        None, description="The predicted total over the observed one. Null if signs are mixed."
    )
    deviance: float | None = Field(
        None, description="The family's mean deviance. Null if it cannot have one of the targets."
    )
    log_loss: float | None = Field(None, description="Under binomial.")
    auc: float | None = Field(
        None, description="Under binomial: the chance that a yes is ranked above a no."
    )


class ScoringResult(BaseModel):
    rows: int
    scored: int
    flags: dict[str, int] = Field(description="How many rows have each flag.")
    columns: list[str]
    evaluation: Evaluation | None = Field(description="When the dataset holds the target.")
    warnings: list[Notice] = Field([], description="What was assumed in reading the rows.")
    drift: Drift | None = Field(None, description="Null if it was not measured.")
    against_validation: ErrorComparison | None = Field(
        None, description="With an evaluation: whether the error is clearly worse than expected."
    )


class Job(BaseModel):
    id: str
    kind: Kind
    status: Status
    stage: str
    progress: float = Field(ge=0, le=1)
    attempts: int
    lane: Lane = Field(description="A quick job does not wait behind long ones.")
    estimated_seconds: float | None = Field(description="On two cores, and on the cautious side.")
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None
    error: JobError | None
    dataset_id: str
    model_id: str | None = Field(description="The model that a fit made, or that a scoring uses.")
    result: ScoringResult | None

    @classmethod
    def of(cls, row: sa.Row[Any]) -> "Job":
        fields = {name: getattr(row, name) for name in cls.model_fields}
        times = {name: at and moment(at) for name, at in fields.items() if name.endswith("_at")}
        return cls(**fields | times)

    @property
    def ended(self) -> bool:
        return self.status not in ACTIVE
