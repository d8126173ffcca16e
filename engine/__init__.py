"""Multivariate regression by iterative bias reduction: arrays in, model out.

The names exported here are stable. The submodules are not, and the service reaches them
through `engine.service_api` alone.
"""

from engine.errors import CostError, DataError, EngineError, SettingsError
from engine.fitting import fit
from engine.inputs.sample import Feature
from engine.inputs.settings import Budget, CrossValidation, Selection, Settings
from engine.model import Model
from engine.prediction.predictor import Prediction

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
