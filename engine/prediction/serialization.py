"""A predictor as named arrays, and back. docs/model-format.md describes each of them."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from engine.columns.date_periods import PERIOD_MONTHS, DatePeriod
from engine.columns.expansion import COLUMN_LEVELS, PHASE_KINDS, Expansion, Kind
from engine.columns.find_timeline import MOST_PHASES
from engine.prediction import surface_arrays
from engine.prediction.calibration import Calibration
from engine.prediction.earlier_formats import upgraded
from engine.prediction.forecast import Forecast
from engine.prediction.named_arrays import ArrayReader, Arrays, named, require, require_within
from engine.prediction.noise_scale import EXTRA_PREDICTORS, NoiseScale
from engine.prediction.predictor import (
    Doubt,
    Exposure,
    GapVariances,
    Predictor,
)
from engine.prediction.scatter import Outcomes, Shapes, Zeros
from engine.prediction.support import Support
from engine.prediction.trend import Trend
from engine.targets.target_scale import IDENTITY, Identity, Log, Logit, SquareRoot, TargetScale

_Part = TypeVar("_Part")

_SCALES = (Identity, Log, SquareRoot, Logit)  # a scale is stored as its position here
# The letters count d features, e columns, s basis functions, c quantiles, b background rows,
# z ramps, y rules of shape, k quantiles of those, g series, E features that name
# those, P phases and X closures; and in the support, o numbers,
# h anchors and f flat directions. `named_arrays.Shapes` explains the notation. The groups from
# `target` on may be absent.
_SHAPES = {
    "predictor": {
        "low": "d",
        "high": "d",
        "background": "?bd",
        **dict.fromkeys(("noise", "freedom", "mean_weight"), ""),
    },
    "calibration": dict.fromkeys(("probabilities", "any_weight", "known_weight"), "c"),
    "target": dict.fromkeys(("factor", "offset", "low", "high"), ""),
    "expansion": {"sources": "#e", "kinds": "#e", "periods": "e", "origins": "d", "fills": "d"},
    "support": {
        "columns": "#o",
        "anchors": "ho",
        "flat": "of",
        "reach": "",
        "length": "",
        "deviation": "",
        **dict.fromkeys(("centre", "scale", "low", "high"), "o"),
    },
    "noise_scale": {
        "columns": "#z",
        "starts": "z",
        "widths": "z",
        "coefficients": "z",
        **dict.fromkeys(("intercept", "least", "most", "widest_spread"), ""),
    },
    "gaps": {"missing": "d", "new_level": "d"},
    "shapes": {
        **dict.fromkeys(("columns", "ends"), "#y"),
        **dict.fromkeys(("lows", "highs"), "y"),
        **dict.fromkeys(("probabilities", "any_weight", "known_weight"), "k"),
    },
    "zeros": {"lows": "2", "highs": "2", "coefficients": "4"},
    "outcomes": dict.fromkeys(("is_whole", "is_binary", "is_linked"), "#"),
    "exposure": {"mean": ""},
    "forecast": {
        "time": "#",
        **dict.fromkeys(("step", "reach", "correlation", "period", "origin"), ""),
        "series_features": "#E",
        "series_keys": "?gE",
        "series_noise": "g",
        "is_seen": "#P",
        "closed": "#X",
        "closed_since": "X",
    },
    "trend": {"bounds": "2e", "slopes": "2e", "relative_slopes": "2e", "reaches": "e"},
    "doubt": {"most": ""},
}
# Reading also covers the arrays that are not plain fields of a predictor's parts.
_READ_SHAPES = {
    **surface_arrays.SHAPES,
    **_SHAPES,
    "predictor": _SHAPES["predictor"] | {"mean": "", "coefficients": "s"},
    "target": _SHAPES["target"] | {"scale": "#"},
}


def to_arrays(predictor: Predictor) -> dict[str, NDArray[Any]]:
    """All that the predictor holds, as arrays named `group.field`."""
    parts = {group: getattr(predictor, group) for group in _SHAPES if group != "predictor"}
    values = surface_arrays.surface_arrays(predictor.surface)
    values |= named(_SHAPES, predictor=predictor, **parts)
    values["target.scale"] = _SCALES.index(type(predictor.target))
    if predictor.expansion is not None:
        for group in ("codes", "phases", "date_periods"):
            numbered = getattr(predictor.expansion, group)
            values |= {f"{group}.{number}": value for number, value in numbered.items()}
    return {name: np.array(value, order="C", copy=None) for name, value in values.items()}


def from_arrays(arrays: Arrays) -> Predictor:
    """The predictor, or a DataError when the arrays do not make one."""
    reader = ArrayReader(upgraded(arrays), _READ_SHAPES)
    lengths = reader.lengths
    own_fields = reader.group("predictor")
    mean = own_fields.pop("mean")
    coefficients = own_fields.pop("coefficients")
    expansion = _read_expansion(reader) if reader.has("expansion") else None
    lengths.setdefault("e", lengths["d"])  # without an expansion, the columns are the features
    lengths |= {"2": 2, "4": 4}
    predictor = Predictor(
        surface=surface_arrays.read_surface(reader, mean, coefficients),
        calibration=Calibration(**reader.group("calibration")),
        target=_read_target(reader) if reader.has("target") else IDENTITY,
        expansion=expansion,
        support=_read_optional(reader, "support", Support),
        noise_scale=_read_optional(reader, "noise_scale", NoiseScale),
        gaps=_read_optional(reader, "gaps", GapVariances),
        shapes=_read_optional(reader, "shapes", Shapes),
        zeros=_read_optional(reader, "zeros", Zeros),
        outcomes=_read_optional(reader, "outcomes", Outcomes) or Outcomes(),
        exposure=_read_optional(reader, "exposure", Exposure),
        forecast=_read_optional(reader, "forecast", Forecast),
        trend=_read_optional(reader, "trend", Trend),
        doubt=_read_optional(reader, "doubt", Doubt),
        **own_fields,
    )
    require(min(lengths["d"], lengths["c"], lengths["b"]) > 0, "predictor")
    _check_lookups(predictor, columns=lengths["e"])
    return predictor


def _read_optional(reader: ArrayReader, group: str, build: Callable[..., _Part]) -> _Part | None:
    return build(**reader.group(group)) if reader.has(group) else None


def _read_target(reader: ArrayReader) -> TargetScale:
    values = reader.group("target")
    scale = values.pop("scale")
    require(scale in range(len(_SCALES)), "target.scale")
    target: TargetScale = _SCALES[scale](**values)
    return target


def _read_expansion(reader: ArrayReader) -> Expansion:
    features = reader.lengths["d"]
    expansion = Expansion(
        **reader.group("expansion"),
        codes=reader.numbered("codes", features, "#L"),
        phases=reader.numbered("phases", reader.lengths["e"], "#"),
        date_periods=_read_date_periods(reader),
    )
    with_phases = np.flatnonzero(np.isin(expansion.kinds, PHASE_KINDS)).tolist()
    require(with_phases == list(expansion.phases), "phases")
    require(all(0 < count <= MOST_PHASES for count in expansion.phases.values()), "phases")
    require(not expansion.date_periods.keys() & expansion.codes.keys(), "date_periods")
    require_within(expansion.sources, features, "expansion.sources")
    require_within(expansion.kinds, len(Kind), "expansion.kinds")
    require((expansion.periods > 0).all(), "expansion.periods")
    is_level = expansion.kinds == Kind.LEVEL
    has_codes = np.isin(expansion.sources, list(expansion.codes))
    require(np.array_equal(is_level, has_codes), "expansion.kinds")
    for column, codes in expansion.codes.items():
        # After the levels come a code for a gap, which the fill points to, and one for a new level.
        levels = len(codes) - 2
        require(levels > 0 and expansion.fills[column] == levels, f"codes.{column}")
        require_within(codes, len(codes), f"codes.{column}")
    return expansion


def _read_date_periods(reader: ArrayReader) -> dict[int, DatePeriod]:
    periods = {}
    for feature, pair in reader.numbered("date_periods", reader.lengths["d"], "#L").items():
        require(len(pair) == len(DatePeriod._fields), f"date_periods.{feature}")
        period = DatePeriod(*pair.tolist())
        is_possible = period.months in PERIOD_MONTHS and 0 <= period.first_month < period.months
        require(is_possible, f"date_periods.{feature}")
        periods[feature] = period
    return periods


def _check_lookups(predictor: Predictor, columns: int) -> None:
    """Requires that whatever is looked up by a column or a code is there."""
    expansion = predictor.expansion
    embedding = predictor.surface.embedding
    answers_gaps = predictor.gaps is not None
    works_unexpanded = not (embedding.needs_expansion or answers_gaps)
    require(expansion is not None or works_unexpanded, "expansion")

    require(answers_gaps or not np.isnan(predictor.background).any(), "predictor.background")
    for column, levels in predictor.levels.items():
        codes = np.nan_to_num(predictor.background[:, column])
        require_within(codes, levels, "predictor.background")

    if expansion is not None:
        for column, table in embedding.tables.items():
            needed = _levels_needed(expansion, column, answers_gaps=answers_gaps)
            require(needed <= len(table), f"levels.{column}")

    if (support := predictor.support) is not None:
        require_within(support.columns, columns, "support.columns")
        require(
            len(support.anchors) and (support.scale > 0).all() and support.length > 0,
            "support.anchors",
        )
    if (noise_scale := predictor.noise_scale) is not None:
        require_within(noise_scale.columns, columns + EXTRA_PREDICTORS, "noise_scale.columns")
    if (shapes := predictor.shapes) is not None:
        require_within(shapes.columns, columns + EXTRA_PREDICTORS, "shapes.columns")
        sizes = np.diff(shapes.ends, prepend=0)
        are_whole = len(sizes) and sizes.min() > 0 and sizes.sum() == len(shapes.probabilities)
        require(are_whole, "shapes.ends")
    require(set(vars(predictor.outcomes).values()) <= {0, 1}, "outcomes")
    require(predictor.exposure is None or predictor.exposure.mean > 0, "exposure.mean")
    if (forecast := predictor.forecast) is not None:
        require(0 <= forecast.time < len(predictor.low), "forecast.time")
        require(set(forecast.series_features) <= set(predictor.levels), "forecast.series_features")
        require(forecast.step > 0 and embedding.needs_expansion, "forecast.step")
        require(len(forecast.series_noise) and 0 <= forecast.correlation <= 1, "forecast")
        require(forecast.period > 0 and len(forecast.is_seen), "forecast.period")


def _levels_needed(expansion: Expansion, column: int, *, answers_gaps: bool) -> float:
    """How many rows a column's table of levels must have. No table is enough for a number."""
    codes = expansion.codes.get(expansion.sources[column])
    if codes is None:
        return COLUMN_LEVELS.get(Kind(expansion.kinds[column]), np.inf)
    reachable = codes if answers_gaps else codes[:-2]
    return 1 + int(reachable.max())
