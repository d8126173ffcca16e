"""The training data, checked once at the engine's door."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from engine.errors import DataError, SettingsError
from engine.inputs.settings import Scheme
from engine.numerics.arrays import Floats, Ints

LEAST_ROWS = 3
MOST_LEVELS = 500  # past this, a category's rare levels are pooled
NEW_LEVEL = -1  # the code of a level that training did not have
# Squares and their sums stay finite and non-zero inside these magnitudes.
LARGEST, SMALLEST = 1e100, 1e-100
_ROW_FIELDS = ("x", "y", "weights", "groups", "times", "originals")


@dataclass(frozen=True)
class Feature:
    """A column of x: a number or, when `levels` is set, a category coded 0 to levels - 1.

    With `origin`, it is a date or time, in days from that many days after 1970-01-01.
    """

    name: str
    levels: int = 0
    origin: float | None = None

    @property
    def dimensions(self) -> int:
        """A number or a two-level category takes one axis; other categories, one a level."""
        return self.levels if self.levels > 2 else 1


@dataclass(frozen=True)
class Sample:
    x: Floats  # (n, d)
    y: Floats  # (n,)
    weights: Floats  # (n,), mean 1 over the whole data
    features: tuple[Feature, ...]
    groups: Ints | None = None  # (n,): rows of one group are held out together
    times: Floats | None = None  # (n,): later rows are held out
    originals: Ints | None = None  # (n,): where rows have copies, the same number for each copy

    @property
    def rows(self) -> int:
        return len(self.y)

    @property
    def scheme(self) -> Scheme:
        return "groups" if self.groups is not None else "rows" if self.times is None else "time"

    @cached_property
    def mean(self) -> float:
        # Measured from the first value, so that a constant target centres to exact zeros.
        return float(self.y[0] + np.average(self.y - self.y[0], weights=self.weights))

    @cached_property
    def centred(self) -> Floats:
        return self.y - self.mean

    @cached_property
    def total_ss(self) -> float:
        return float(self.weights @ self.centred**2)

    @cached_property
    def uncentred_ss(self) -> float:
        return float(self.weights @ self.y**2)

    def by_name(self, values: Floats) -> dict[str, float]:
        return dict(zip((feature.name for feature in self.features), values.tolist(), strict=True))

    def take(self, rows: Ints) -> "Sample":
        arrays = {name: getattr(self, name) for name in _ROW_FIELDS}
        return replace(self, **{name: a[rows] for name, a in arrays.items() if a is not None})

    def select(self, columns: Sequence[int]) -> "Sample":
        features = tuple(self.features[column] for column in columns)
        return replace(self, x=self.x[:, list(columns)], features=features)


def require_rows(rows: int) -> None:
    if rows < LEAST_ROWS:
        raise DataError(
            "too_few_rows",
            f"A fit needs at least {LEAST_ROWS} complete rows, and there are {rows}. Add rows.",
        )


def checked_sample(
    x: ArrayLike,
    y: ArrayLike,
    weights: ArrayLike | None,
    features: Sequence[Feature | str] | None,
    *,
    gaps: bool = False,
) -> Sample:
    """With `gaps`, x may hold NaN."""
    matrix, target = as_matrix(x), np.asarray(y, dtype=float)
    if features is None:
        features = [f"x{number + 1}" for number in range(matrix.shape[-1])]
    columns = tuple(Feature(each) if isinstance(each, str) else each for each in features)
    if target.ndim != 1 or matrix.shape != (len(target), len(columns)) or not columns:
        raise DataError(
            "shape_mismatch",
            f"x has shape {matrix.shape} and y {target.shape}, for {len(columns)} features. "
            "Give x one row for each value of y, and one column for each feature.",
        )
    if len({feature.name for feature in columns}) < len(columns):
        raise DataError("repeated_feature", "Two features share a name. Name each one once.")
    require_rows(len(target))
    _check_values("The target", target)
    for feature, values in zip(columns, matrix.T, strict=True):
        if len(seen := values[~np.isnan(values)] if gaps else values):
            _check_values(f"Feature {feature.name!r}", seen)
            check_codes(feature, seen)
    return Sample(matrix, target, _normalised_weights(weights, len(target)), columns)


def with_structure(sample: Sample, groups: ArrayLike | None, time: ArrayLike | None) -> Sample:
    scheme_of(groups is not None, time is not None)
    name, given = ("time", time) if groups is None else ("groups", groups)
    if given is None:
        return sample
    values = np.asarray(given, dtype=float if groups is None else None)
    if values.shape != (sample.rows,) or (values != values).any():
        raise DataError("invalid_value", f"Give '{name}' one value for each row, with no gaps.")
    distinct, positions = np.unique(values, return_inverse=True)
    if len(distinct) < LEAST_ROWS:
        raise DataError(
            f"too_few_{'times' if groups is None else 'groups'}",
            f"'{name}' has only {len(distinct)} distinct values. It takes {LEAST_ROWS} to hold one "
            "out and still choose k. Name another column, or remove it.",
        )
    return replace(sample, times=values) if groups is None else replace(sample, groups=positions)


def scheme_of(has_groups: bool, has_time: bool) -> Scheme:
    if has_groups and has_time:
        raise SettingsError(
            "'groups' and 'time' ask for different validations. Keep 'groups' if the model will "
            "meet new subjects, or 'time' if it will meet later rows."
        )
    return "groups" if has_groups else "time" if has_time else "rows"


def as_matrix(x: ArrayLike) -> Floats:
    matrix = np.asarray(x, dtype=float)
    return matrix[:, None] if matrix.ndim == 1 else matrix


def check_codes(feature: Feature, values: Floats) -> None:
    if feature.levels and not np.isin(values, np.arange(feature.levels)).all():
        raise DataError(
            "invalid_value",
            f"Code the category {feature.name!r} as whole numbers, 0 to {feature.levels - 1}.",
        )


def _check_values(label: str, values: Floats) -> None:
    if not np.isfinite(values).all():
        raise DataError(
            "invalid_value", f"{label} holds a missing or infinite value. Drop or fill that row."
        )
    if np.abs(values).max() > LARGEST or 0 < np.ptp(values) < SMALLEST:
        raise DataError(
            "invalid_value",
            f"{label} has values beyond {LARGEST:g}, or varies by less than {SMALLEST:g}. "
            "Change its unit.",
        )


def _normalised_weights(weights: ArrayLike | None, rows: int) -> Floats:
    if weights is None:
        return np.ones(rows)
    given = np.asarray(weights, dtype=float)
    if given.shape != (rows,) or not (np.isfinite(given) & (given > 0)).all():
        raise DataError("invalid_weights", "Give one positive, finite weight for each row.")
    relative: Floats = given / given.max()
    if relative.min() < 1e-15:
        raise DataError(
            "invalid_weights",
            "The largest weight is over 1e15 times the smallest. Drop the rows that should "
            "not count.",
        )
    return relative / float(relative.mean())
