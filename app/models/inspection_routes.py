"""A model's parameters, residuals, path and effects."""

from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response
from pydantic import BaseModel, Field
from starlette.concurrency import run_in_threadpool

from app.audit.downloads import record_download
from app.db.paging import Page, RowPaging
from app.models import store
from app.models.catalog import Catalog
from app.models.encoding import decoded
from app.models.record import Encoding
from app.models.routes import Ref
from app.web.answers import json_answer, streamed_json
from app.web.capacity import ANALYSES
from app.web.context import Context
from engine.service_api import Curve, Effect, Path, to_arrays

router = APIRouter(prefix="/models/{ref}", tags=["Models"])
_FOR_POINT_PREDICTIONS = (
    *("embedding.", "levels.", "kernel.", "spline."),
    *("expansion.", "codes.", "composite.", "covariance.", "cells.", "splits.", "target."),
    *("phases.", "date_periods.", "wander.", "monotone_"),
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


class EffectCurve(BaseModel):
    grid: list[float | str]
    partial_dependence: list[float | None] = Field(description="The mean prediction at each.")
    lower: list[float | None] = Field(description="A pointwise 95% confidence band for that mean.")
    upper: list[float | None]


class FeatureEffect(EffectCurve):
    feature: str
    share: float = Field(description="Its Shapley share of the fit's variance. They sum to 1.")
    importance: float = Field(
        description="Sobol's total index, by shuffling. With correlated features it can pass 1."
    )
    trend: EffectCurve | None = Field(None, description="Of a date that has cycles, without them.")
    cycles: dict[str, EffectCurve] | None = Field(
        None,
        description="Of a date: `day` by the hour, `week` from Monday as 0, `year` by its day.",
    )


class Interaction(BaseModel):
    features: list[str] = Field(min_length=2, max_length=2)
    share: float = Field(description="The part of the fit's variance that involves both.")


class Effects(BaseModel):
    model_id: str
    effects: list[FeatureEffect]
    interactions: list[Interaction] = Field(
        description="Pairs of features that act together, the strongest first."
    )


@router.get("/parameters", response_model=Parameters)
def get_parameters(ref: Ref, request: Request, services: Context) -> Response:
    """beta_k, the bandwidths and the training X: enough to recompute S(x)'beta by hand."""
    served = services[Catalog].get(services.workspace, ref)
    record, summary = served.record, served.record.summary
    beta, x, weights = store.training_arrays(services.workspace, served.id, "beta", "x", "weights")
    arrays = to_arrays(served.predictor)
    record_download(request, "model.download", served.id, part="parameters")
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
def get_residuals(
    ref: Ref, paging: Annotated[RowPaging, Query()], request: Request, services: Context
) -> Response:
    """For each row that was fitted."""
    model = store.find(services.workspace, ref)
    start, stop, cursor = paging.window(model.rows)
    arrays = store.training_arrays(services.workspace, model.id, "rows", "y", "fitted")
    items = [
        {"row": row, "observed": observed, "fitted": fitted, "residual": observed - fitted}
        for row, observed, fitted in zip(
            *(each[start:stop].tolist() for each in arrays), strict=True
        )
    ]
    record_download(request, "model.download", model.id, part="residuals")
    return json_answer({"items": items, "next": cursor})


@router.get("/path")
def get_path(ref: Ref, services: Context) -> Path:
    """Every criterion and df against k, and the k that each would choose."""
    return store.path(services.workspace, ref)


@router.get("/effects", response_model=Effects)
async def get_effects(ref: Ref, services: Context) -> Response:
    """Each feature's share of the fit, and its partial dependence for one unit of any exposure."""
    served = await run_in_threadpool(services[Catalog].get, services.workspace, ref)
    pairs = served.known_interactions
    if pairs is None:  # finding them computes the effects too
        pairs = await ANALYSES.share(served.id, served.interactions)
    # A shared run may have filled another copy of the model, if the cache dropped that one.
    computed = served.known_effects or await ANALYSES.run(served.effects)
    effects = list(map(_described, served.record.encodings, computed))
    interactions = [
        {"features": [served.features[column] for column in each.features], "share": each.share}
        for each in pairs
    ]
    return json_answer({"model_id": served.id, "effects": effects, "interactions": interactions})


def _described(encoding: Encoding, effect: Effect) -> dict[str, Any]:
    def along_feature(curve: Curve) -> dict[str, Any]:
        return vars(curve) | {"grid": decoded(encoding, curve.grid)}

    found = {"feature": encoding.name, "share": effect.share, "importance": effect.importance}
    if not effect.parts:
        return found | along_feature(effect.curve)
    cycles = {
        name: vars(curve) | {"grid": curve.grid * (24 if name == "day" else 1)}
        for name, curve in effect.parts.items()
        if name != "trend"
    }
    parts = {"trend": along_feature(effect.parts["trend"]), "cycles": cycles}
    return found | along_feature(effect.curve) | parts
