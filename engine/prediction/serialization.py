"""A predictor as named arrays, and back. docs/model-format.md describes each of them."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from engine.errors import DataError
from engine.inputs.defaults import polynomial_terms
from engine.pilots.basis import Basis, Variance
from engine.pilots.embedding import Embedding
from engine.pilots.kernel_basis import KernelBasis
from engine.pilots.profiles import PROFILES
from engine.pilots.spline_basis import Radial, SplineBasis
from engine.prediction.calibration import Calibration
from engine.prediction.predictor import Predictor

Arrays: TypeAlias = Mapping[str, NDArray[Any]]

_KERNELS = list(PROFILES)
# A letter stands for one length throughout: d features, a numbers, J knots, D dimensions,
# m centres, s basis functions, q variance components, M monomials, c quantiles, b rows.
_SHAPES = {
    "predictor": {
        "coefficients": "s",
        "low": "d",
        "high": "d",
        "background": "bd",
        **dict.fromkeys(("mean", "noise", "freedom", "mean_weight"), ""),
    },
    "embedding": {
        **dict.fromkeys(("numbers", "low", "high", "centre", "scale", "slope"), "a"),
        **dict.fromkeys(("knots", "widths", "heights"), "aJ"),
    },
    "variance": {"constant": "", "sign": "", "factor": "sq", "trend": "sM"},
    "calibration": dict.fromkeys(("probabilities", "any_weight", "known_weight"), "c"),
    "kernel": {"profile": "", "centres": "mD", "masses": "m", "least_total": ""},
    "spline": {"exponent": "", "order": "", "centres": "mD"},
}


def to_arrays(predictor: Predictor) -> dict[str, NDArray[Any]]:
    parts: dict[str, object] = {"predictor": predictor}
    parts |= {name: getattr(predictor, name) for name in ("embedding", "variance", "calibration")}
    values = {
        f"{group}.{name}": getattr(part, name)
        for group, part in parts.items()
        for name in _SHAPES[group]
    }
    values |= {f"levels.{column}": table for column, table in predictor.embedding.tables.items()}
    basis = predictor.basis
    if isinstance(basis, KernelBasis):
        values["kernel.profile"] = _KERNELS.index(basis.kernel)
        values |= {f"kernel.{f.name}": getattr(basis, f.name) for f in fields(basis)[1:]}
    else:
        assert isinstance(basis, SplineBasis)
        values["spline.exponent"] = basis.radial.exponent or 0.0
        values |= {"spline.order": basis.order, "spline.centres": basis.centres}
    return {name: np.array(value, order="C", copy=None) for name, value in values.items()}


def from_arrays(arrays: Arrays) -> Predictor:
    """The predictor, or a DataError when the arrays do not make one."""
    lengths: dict[str, int] = {}

    def group(name: str) -> dict[str, Any]:
        return {
            field: _checked(arrays, f"{name}.{field}", shape, lengths)
            for field, shape in _SHAPES[name].items()
        }

    own, numbers = group("predictor"), group("embedding")
    categories = [c for c in range(lengths["d"]) if f"levels.{c}" in arrays]
    tables = {c: _checked(arrays, f"levels.{c}", "LA", {}) for c in categories}
    embedding = Embedding(**numbers, tables=tables)
    lengths["D"] = embedding.dimensions
    basis = _kernel(group("kernel")) if "kernel.profile" in arrays else _spline(group("spline"))
    predictor = Predictor(
        embedding=embedding,
        basis=basis,
        variance=Variance(**group("variance")),
        calibration=Calibration(**group("calibration")),
        **own,
    )
    in_place = [c for c in range(lengths["d"]) if c not in tables] == embedding.numbers.tolist()
    _require(in_place and embedding.numbers.dtype.kind == "i", "embedding.numbers")
    _require(bool((embedding.scale > 0).all() and (embedding.widths > 0).all()), "embedding")
    _require(basis.size == lengths["s"] and lengths["M"] <= basis.size, "predictor.coefficients")
    _require(min(lengths[letter] for letter in "dmcb") > 0, "predictor")
    for column, table in tables.items():
        codes = predictor.background[:, column]
        _require(bool(np.isin(codes, np.arange(len(table))).all()), "predictor.background")
    return predictor


def _kernel(values: dict[str, Any]) -> Basis:
    profile = values.pop("profile")
    _require(profile in range(len(_KERNELS)), "kernel.profile")
    return KernelBasis(_KERNELS[int(profile)], **values)


def _spline(values: dict[str, Any]) -> Basis:
    order, (centres, dimensions) = values["order"], values["centres"].shape
    _require(order in range(1, 51), "spline.order")
    _require(polynomial_terms(dimensions, int(order)) <= 1000 * centres, "spline.order")
    return SplineBasis(Radial(values["exponent"] or None), int(order), values["centres"])


def _checked(arrays: Arrays, name: str, shape: str, lengths: dict[str, int]) -> Any:
    _require(name in arrays, name)
    array = arrays[name]
    _require(array.dtype.kind in "if" and array.ndim == len(shape), name)
    _require(bool(np.isfinite(array).all()), name)
    for letter, length in zip(shape, array.shape, strict=True):
        _require(lengths.setdefault(letter, length) == length, name)
    return array if shape else array.item()


def _require(holds: bool, name: str) -> None:
    if not holds:
        raise DataError("damaged_model", f"The array {name!r} is missing or inconsistent.")
