"""A predictor as named arrays, and back. docs/model-format.md describes each of them."""

from typing import Any, get_args

import numpy as np
from numpy.typing import NDArray

from engine.inputs.expansion import COLUMN_LEVELS, Expansion, Kind
from engine.inputs.settings import ScaleName
from engine.inputs.target_scale import TargetScale
from engine.pilots.embedding import Embedding
from engine.prediction import surface_arrays
from engine.prediction.calibration import Calibration
from engine.prediction.named_arrays import ArrayReader, Arrays, named, require, require_within
from engine.prediction.noise_scale import NoiseScale
from engine.prediction.predictor import GapVariances, Predictor
from engine.prediction.support import Support

_SCALES = get_args(ScaleName)
# d features, e columns, s basis functions, c quantiles, b rows, z ramps; and of the support,
# o numbers, h anchors and f flat directions. The groups from `target` on may be absent.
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
}
_READ_SHAPES = {
    **surface_arrays.SHAPES,
    **_SHAPES,
    "predictor": _SHAPES["predictor"] | {"mean": "", "coefficients": "s"},
    "target": _SHAPES["target"] | {"scale": "#"},
}


def to_arrays(predictor: Predictor) -> dict[str, NDArray[Any]]:
    parts = {group: getattr(predictor, group) for group in _SHAPES if group != "predictor"}
    values = surface_arrays.surface_arrays(predictor.surface) | named(
        _SHAPES, predictor=predictor, **parts
    )
    values["target.scale"] = _SCALES.index(predictor.target.name)
    if predictor.expansion is not None:
        values |= {f"codes.{column}": codes for column, codes in predictor.expansion.codes.items()}
    return {name: np.array(value, order="C", copy=None) for name, value in values.items()}


def from_arrays(arrays: Arrays) -> Predictor:
    """The predictor, or a DataError when the arrays do not make one."""
    reader = ArrayReader(arrays, _READ_SHAPES)
    own, lengths = reader.group("predictor"), reader.lengths
    expansion = _expansion(reader) if reader.has("expansion") else None
    lengths.setdefault("e", lengths["d"])
    predictor = Predictor(
        surface=surface_arrays.read_surface(reader, own.pop("mean"), own.pop("coefficients")),
        calibration=Calibration(**reader.group("calibration")),
        target=_target(reader.group("target")) if reader.has("target") else TargetScale(),
        expansion=expansion,
        support=Support(**reader.group("support")) if reader.has("support") else None,
        noise_scale=NoiseScale(**reader.group("noise_scale"))
        if reader.has("noise_scale")
        else None,
        gaps=GapVariances(**reader.group("gaps")) if reader.has("gaps") else None,
        **own,
    )
    require(min(lengths[letter] for letter in "dcb") > 0, "predictor")
    _check_columns(predictor, lengths["e"])
    return predictor


def _target(values: dict[str, Any]) -> TargetScale:
    scale = values.pop("scale")
    require(scale in range(len(_SCALES)), "target.scale")
    return TargetScale(_SCALES[scale], **values)


def _expansion(reader: ArrayReader) -> Expansion:
    count = reader.lengths["d"]
    expansion = Expansion(**reader.group("expansion"), codes=reader.numbered("codes", count, "#L"))
    require_within(expansion.sources, count, "expansion.sources")
    require_within(expansion.kinds, len(Kind), "expansion.kinds")
    require((expansion.periods > 0).all(), "expansion.periods")
    is_level = expansion.kinds == Kind.LEVEL
    require(
        np.array_equal(is_level, np.isin(expansion.sources, list(expansion.codes))),
        "expansion.kinds",
    )
    for column, codes in expansion.codes.items():
        require(len(codes) > 2 and expansion.fills[column] == len(codes) - 2, f"codes.{column}")
        require_within(codes, len(codes), f"codes.{column}")
    return expansion


def _check_columns(predictor: Predictor, columns: int) -> None:
    """Whatever is looked up by a column or a code must be there."""
    expansion, embedding = predictor.expansion, predictor.surface.embedding
    answers_gaps = predictor.gaps is not None
    require(
        expansion is not None or (isinstance(embedding, Embedding) and not answers_gaps),
        "expansion",
    )
    require(answers_gaps or not np.isnan(predictor.background).any(), "predictor.background")
    for column, levels in predictor.levels.items():
        require_within(
            np.nan_to_num(predictor.background[:, column]), levels, "predictor.background"
        )
    if expansion is not None and isinstance(embedding, Embedding):
        for column, table in embedding.tables.items():
            kind, codes = (
                Kind(expansion.kinds[column]),
                expansion.codes.get(expansion.sources[column]),
            )
            needed = (
                COLUMN_LEVELS.get(kind, np.inf)
                if codes is None
                else 1 + codes[: None if answers_gaps else -2].max()
            )
            require(needed <= len(table), f"levels.{column}")
    if (support := predictor.support) is not None:
        require_within(support.columns, columns, "support.columns")
        require(
            len(support.anchors) and (support.scale > 0).all() and support.length > 0,
            "support.anchors",
        )
    if predictor.noise_scale is not None:
        require_within(predictor.noise_scale.columns, columns + 2, "noise_scale.columns")
