"""All that the service needs of the engine beyond `engine.__all__`.

It changes together with the service, so other programs should not rely on it.
"""

from engine.columns.date_periods import DatePeriod
from engine.columns.numbered_dates import is_unix_time, numbered_dates
from engine.columns.time_zones import (
    MICROSECONDS_A_DAY,
    is_zone_of_place,
    known_zones,
    offset_at,
    offsets_at,
    require_zone,
    zone_shown,
)
from engine.errors import Notice, PlatformError, rows_numbered
from engine.explanations.background import Background
from engine.explanations.contributions import Explainer
from engine.explanations.effects import Curve, Effect, effects, surface
from engine.explanations.interactions import Interaction, interactions
from engine.fitting import check
from engine.inputs.defaults import check_exposure
from engine.inputs.feature_settings import for_features
from engine.inputs.levels import ANSWERS, Levels, meaning_of, no_and_yes
from engine.inputs.sample import LEAST_ROWS, MOST_LEVELS, NEW_LEVEL, scheme_of
from engine.inputs.settings import NotBoolean
from engine.numerics.arrays import Bools, Floats, Ints
from engine.numerics.cgroup import free_memory, memory_limit
from engine.numerics.kernel_loops import compile_loops
from engine.numerics.parallel import ordered_map, serial_blas
from engine.numerics.platform import check_platform
from engine.numerics.progress import Progress
from engine.prediction.predictor import Interval, Predictor
from engine.prediction.serialization import from_arrays, to_arrays
from engine.stopping.criteria import finite_or_none
from engine.summary import Path, Quantiles, SelectionResult, Summary
from engine.targets.families import named_family, require_support
from engine.targets.target_scale import require_possible
from engine.uncertainty.series import quantiles_of_totals
from engine.validation.scores import auc, log_losses

__all__ = [
    "ANSWERS",
    "LEAST_ROWS",
    "MICROSECONDS_A_DAY",
    "MOST_LEVELS",
    "NEW_LEVEL",
    "Background",
    "Bools",
    "Curve",
    "DatePeriod",
    "Effect",
    "Explainer",
    "Floats",
    "Interaction",
    "Interval",
    "Ints",
    "Levels",
    "NotBoolean",
    "Notice",
    "Path",
    "PlatformError",
    "Predictor",
    "Progress",
    "Quantiles",
    "SelectionResult",
    "Summary",
    "auc",
    "check",
    "check_exposure",
    "check_platform",
    "compile_loops",
    "effects",
    "finite_or_none",
    "for_features",
    "free_memory",
    "from_arrays",
    "interactions",
    "is_unix_time",
    "is_zone_of_place",
    "known_zones",
    "log_losses",
    "meaning_of",
    "memory_limit",
    "named_family",
    "no_and_yes",
    "numbered_dates",
    "offset_at",
    "offsets_at",
    "ordered_map",
    "quantiles_of_totals",
    "require_possible",
    "require_support",
    "require_zone",
    "rows_numbered",
    "scheme_of",
    "serial_blas",
    "surface",
    "to_arrays",
    "zone_shown",
]
