"""All that the service needs of the engine beyond `engine.__all__`.

It changes together with the service, so other programs should not rely on it.
"""

from engine.assessment.effects import Effect, effect, surface
from engine.errors import Notice
from engine.fitting import check
from engine.inputs.defaults import for_features
from engine.inputs.sample import LEAST_ROWS
from engine.inputs.settings import NotBoolean
from engine.numerics.arrays import Bools, Floats, Ints
from engine.numerics.parallel import ordered_map, serial_blas
from engine.numerics.progress import Progress
from engine.prediction.predictor import Interval, Predictor
from engine.prediction.serialization import from_arrays, to_arrays
from engine.stopping.criteria import finite_or_none
from engine.summary import Path, SelectionResult, Summary

__all__ = [
    "LEAST_ROWS",
    "Bools",
    "Effect",
    "Floats",
    "Interval",
    "Ints",
    "NotBoolean",
    "Notice",
    "Path",
    "Predictor",
    "Progress",
    "SelectionResult",
    "Summary",
    "check",
    "effect",
    "finite_or_none",
    "for_features",
    "from_arrays",
    "ordered_map",
    "serial_blas",
    "surface",
    "to_arrays",
]
