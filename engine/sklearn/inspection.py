"""A model's effects, interactions and contributions by the names of its features.

These serve the estimator. They have the same fields as the service's answers.
"""

from typing import Any

import numpy as np

from engine.explanations.background import Background
from engine.explanations.contributions import Explainer
from engine.explanations.effects import Curve, Effect
from engine.explanations.interactions import interactions
from engine.inputs.sample import Feature
from engine.model import Model
from engine.numerics.arrays import Floats

HOURS_A_DAY = 24
MICROSECONDS_A_DAY = 86_400e6


def effects_by_name(model: Model, effects: list[Effect]) -> dict[str, dict[str, Any]]:
    """The largest share first."""
    features = [model.offered[column] for column in model.columns]
    ranked = sorted(zip(features, effects, strict=True), key=lambda pair: -pair[1].share)
    return {feature.name: _described(feature, effect) for feature, effect in ranked}


def named_interactions(model: Model, effects: list[Effect]) -> list[dict[str, Any]]:
    names = model.summary.features
    return [
        {"features": [names[feature] for feature in each.features], "share": each.share}
        for each in interactions(model.predictor, effects)
    ]


def contributions(model: Model, x: Floats) -> tuple[float, Floats]:
    """The baseline, and a contribution for each value of x. An unused column's are 0."""
    explainer = Explainer(Background(model.predictor))
    found = np.zeros(x.shape)
    found[:, model.columns] = explainer.contributions(model.features_of(x))
    return explainer.baseline, found


def _described(feature: Feature, effect: Effect) -> dict[str, Any]:
    described = {"share": effect.share, "importance": effect.importance}
    described |= _along(feature, effect.curve)
    if not effect.parts:
        return described
    cycles = {
        name: vars(curve) | {"grid": curve.grid * (HOURS_A_DAY if name == "day" else 1)}
        for name, curve in effect.parts.items()
        if name != "trend"
    }
    return described | {"trend": _along(feature, effect.parts["trend"]), "cycles": cycles}


def _along(feature: Feature, curve: Curve) -> dict[str, Any]:
    """The curve, with its grid as the feature's labels, dates or numbers."""
    grid: Any = curve.grid
    if feature.level_names:
        grid = np.array(feature.level_names)[curve.grid.astype(np.intp)]
    elif feature.origin is not None:
        microseconds = np.rint((curve.grid + feature.origin) * MICROSECONDS_A_DAY)
        grid = microseconds.astype(np.int64).astype("datetime64[us]")
    return vars(curve) | {"grid": grid}
