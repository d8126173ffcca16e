"""Multivariate regression by iterative bias reduction: arrays in, model out.

The names exported here are stable, as are `IBRRegressor`, `IBRClassifier` and `FitWarning`, which
import scikit-learn when they are first used. The submodules are not, and the service reaches them
through `engine.service_api` alone.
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
    from engine.sklearn.classifier import IBRClassifier as IBRClassifier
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
_ON_FIRST_USE = {
    "FitWarning": "estimator",
    "IBRRegressor": "estimator",
    "IBRClassifier": "classifier",
}


def __getattr__(name: str) -> Any:
    if name not in _ON_FIRST_USE:
        raise AttributeError(f"module 'engine' has no attribute {name!r}")
    return getattr(import_module(f"engine.sklearn.{_ON_FIRST_USE[name]}"), name)
