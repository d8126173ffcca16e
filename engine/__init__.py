"""Multivariate regression by iterative bias reduction: arrays in, model out.

The names exported here are stable, as are `IBRRegressor` and its `FitWarning`, which import
scikit-learn when they are first used. The submodules are not, and the service reaches them through
`engine.service_api` alone.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from engine.errors import CostError, DataError, EngineError, SettingsError
from engine.fitting import fit
from engine.inputs.sample import Feature
from engine.inputs.settings import Budget, CrossValidation, Selection, Settings
from engine.model import Model
from engine.prediction.predictor import Prediction

if TYPE_CHECKING:
    from engine.sklearn.estimator import FitWarning as FitWarning
    from engine.sklearn.estimator import IBRRegressor as IBRRegressor

__all__ = [
    "Budget",
    "CostError",
    "CrossValidation",
    "DataError",
    "EngineError",
    "Feature",
    "Model",
    "Prediction",
    "Selection",
    "Settings",
    "SettingsError",
    "fit",
]


def __getattr__(name: str) -> Any:
    if name not in ("FitWarning", "IBRRegressor"):
        raise AttributeError(f"module 'engine' has no attribute {name!r}")
    return getattr(import_module("engine.sklearn.estimator"), name)
