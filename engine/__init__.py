"""Multivariate regression by iterative bias reduction: arrays in, model out.

The names exported here are stable. The submodules are not.
"""

from engine.errors import CostError, DataError, EngineError, SettingsError
from engine.fitting import fit
from engine.model import Model
from engine.predictor import Prediction
from engine.sample import Feature
from engine.settings import Budget, CrossValidation, Selection, Settings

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
