"""A model's drift, and its past evaluations."""

import time
from datetime import datetime
from typing import Annotated

from fastapi import APIRouter, Query
from pydantic import BaseModel, ConfigDict, Field

from app.db.paging import Page, Paging, moment
from app.drift import history, store
from app.drift.counting import LiveCounts
from app.drift.history import PastEvaluation
from app.drift.profile import no_rows
from app.errors import ConflictError
from app.jobs.findings import Drift
from app.models import store as models
from app.models.routes import Ref
from app.web.context import Context

router = APIRouter(prefix="/models/{ref}", tags=["Models"])


class Window(BaseModel):
    model_config = ConfigDict(extra="forbid")

    hours: int = Field(
        store.DEFAULT_HOURS,
        ge=0,
        description="How many whole hours to include before the current one.",
    )


class LiveDrift(Drift):
    model_id: str
    since: datetime = Field(
        description="The start of the first hour. No later than counts are kept."
    )
    flagged: int = Field(description="How many of the rows got a flag.")


@router.get("/drift")
def get_drift(ref: Ref, window: Annotated[Window, Query()], services: Context) -> LiveDrift:
    """The rows that this version served, by any route or protocol, against its training rows."""
    model = models.find(services.workspace, ref)
    live = services[LiveCounts]
    if not live.is_on:
        raise ConflictError(
            "drift_counting_off",
            "This server does not count the rows that it serves. Set IBR_DRIFT_COUNTING=true, or "
            "score a dataset and read its result's 'drift'.",
        )
    live.flush()
    hours = min(window.hours, services.config.drift_retention_hours)
    first_hour = store.hour_of(time.time()) - hours
    with services.workspace.read() as connection:
        counted = store.counts_since(connection, [model.id], first_hour).get(model.id)
        profile = store.stored_profile(connection, model.id)
    if counted is None or profile is None:
        drift = no_rows(model.features, model.target)
    else:
        drift = profile.compare(counted.counts)
    return LiveDrift(
        **dict(drift),
        model_id=model.id,
        since=moment(first_hour * store.SECONDS_AN_HOUR),
        flagged=0 if counted is None else counted.flagged,
    )


@router.get("/evaluations")
def list_evaluations(
    ref: Ref, paging: Annotated[Paging, Query()], services: Context
) -> Page[PastEvaluation]:
    """What this version's latest scorings with the target found, newest first."""
    return history.page(services.workspace, ref, paging)
