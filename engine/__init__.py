"""Multivariate regression by iterative bias reduction: arrays in, model out.

The names exported here are stable, as is `IBRRegressor`, which imports scikit-learn when it is
first used. The submodules are not, and the service reaches them through
`engine.service_api` alone.
"""

from typing import TYPE_CHECKING, Any

from engine.errors import CostError, DataError, EngineError, SettingsError
from engine.fitting import fit
from engine.inputs.sample import Feature
from engine.inputs.settings import Budget, CrossValidation, Selection, Settings
from engine.model import Model
from engine.prediction.predictor import Prediction

if TYPE_CHECKING:
    from engine.estimator import IBRRegressor as IBRRegressor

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
    if name != "IBRRegressor":
        raise AttributeError(f"module 'engine' has no attribute {name!r}")
    from engine.estimator import IBRRegressor

    return IBRRegressor
