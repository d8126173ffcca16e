"""A model's parameters, residuals, path and effects."""

from typing import Annotated, Any

from fastapi import APIRouter, Query, Response
from pydantic import BaseModel, Field

from app.db.paging import Page, RowPaging
from app.models import store
from app.models.catalog import Catalog
from app.models.encoding import decoded
from app.models.record import Encoding
from app.models.routes import Ref
from app.web.answers import json_answer, streamed_json
from app.web.bodies import heavy
from app.web.context import Context
from engine.service_api import Path, to_arrays

router = APIRouter(prefix="/models/{ref}", tags=["Models"])
_FOR_POINT_PREDICTIONS = (
    *("embedding.", "levels.", "kernel.", "spline."),
    *("expansion.", "codes.", "composite.", "covariance.", "cells.", "splits.", "target."),
    *("predictor.coefficients", "predictor.mean"),
)


class Parameters(BaseModel):
    model_id: str
    features: list[str]
    encodings: list[Encoding]
    iterations: int
    kernel: str | None
    bandwidths: dict[str, float] | None
    penalty: float | None
    beta: list[float]
    training_x: list[list[float | None]] = Field(
        description="Categories and dates as `encodings` say, and null for a gap."
    )
    weights: list[float] | None = Field(description="Of the training rows, if they were weighted.")
    basis: dict[str, Any] = Field(
        description="The fit as a sum of basis functions, named as in an exported model."
    )


class Residual(BaseModel):
    row: int = Field(description="In the dataset, counted from 0.")
    observed: float
    fitted: float
    residual: float


class FeatureEffect(BaseModel):
    feature: str
    importance: float = Field(description="The share of the fit's variance that involves it.")
    grid: list[float | str]
    partial_dependence: list[float | None] = Field(description="The mean prediction at each.")


class Effects(BaseModel):
    model_id: str
    effects: list[FeatureEffect]


@router.get("/parameters", response_model=Parameters)
def get_parameters(ref: Ref, services: Context) -> Response:
    """beta_k, the bandwidths and the training X: enough to recompute S(x)'beta by hand."""
    served = services[Catalog].get(ref)
    record, summary = served.record, served.record.summary
    beta, x, weights = store.training_arrays(services.database, served.id, "beta", "x", "weights")
    arrays = to_arrays(served.predictor)
    return streamed_json(
        {
            "model_id": served.id,
            "features": served.features,
            "encodings": [encoding.model_dump() for encoding in record.encodings],
            "iterations": summary.iterations,
            "kernel": summary.settings.kernel,
            "bandwidths": summary.bandwidths,
            "penalty": summary.penalty,
            "beta": beta,
            "training_x": x,
            "weights": weights if record.weights else None,
            "basis": {k: v for k, v in arrays.items() if k.startswith(_FOR_POINT_PREDICTIONS)},
        }
    )


@router.get("/residuals", response_model=Page[Residual])
def get_residuals(ref: Ref, paging: Annotated[RowPaging, Query()], services: Context) -> Response:
    """For each row that was fitted."""
    model = store.find(services.database, ref)
    start, stop, cursor = paging.window(model.rows)
    arrays = store.training_arrays(services.database, model.id, "rows", "y", "fitted")
    items = [
        {"row": row, "observed": observed, "fitted": fitted, "residual": observed - fitted}
        for row, observed, fitted in zip(
            *(each[start:stop].tolist() for each in arrays), strict=True
        )
    ]
    return json_answer({"items": items, "next": cursor})


@router.get("/path")
def get_path(ref: Ref, services: Context) -> Path:
    """Every criterion and df against k, and the k that each would choose."""
    return store.path(services.database, ref)


@router.get("/effects", response_model=Effects)
async def get_effects(ref: Ref, services: Context) -> Response:
    """Each feature's importance and partial dependence."""
    served = await heavy(services[Catalog].get, ref)
    effects = [
        {
            "feature": encoding.name,
            "importance": found.importance,
            "grid": decoded(encoding, found.grid),
            "partial_dependence": found.partial_dependence,
        }
        for encoding, found in zip(
            served.record.encodings, await heavy(served.effects), strict=True
        )
    ]
    return json_answer({"model_id": served.id, "effects": effects})
