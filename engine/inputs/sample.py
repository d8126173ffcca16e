"""The training data, checked once at the engine's door."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from engine.errors import DataError
from engine.inputs.settings import Scheme
from engine.inputs.timeline import Timeline
from engine.numerics.arrays import Floats, Ints

# The fewest rows that can be fitted, and so the fewest that a split may leave to train on.
LEAST_ROWS = 3
# Past this, a category's rare levels are pooled: each level costs time, and a rare one says little.
MOST_LEVELS = 500
# The code of a level that training did not have. As an index, it picks a table's last entry.
NEW_LEVEL = -1
# Squares of values up to this size, and their sums, stay finite.
LARGEST = 1e100
# The square of a spread of at least this size does not underflow to 0.
SMALLEST = 1e-100
# A weight below this share of the largest would all but vanish in the rounding of their sum.
LEAST_RELATIVE_WEIGHT = 1e-15
# Past this, every float is a whole number.
LARGEST_COUNT = 2**52
# A few units in the last place of a float.
ROUNDING = 1e-15
_ROW_FIELDS = (
    "x",
    "y",
    "weights",
    "groups",
    "times",
    "series",
    "subjects",
    "originals",
    "exposures",
)


@dataclass(frozen=True)
class Feature:
    """A column of x: a number or, when `levels` is set, a category coded 0 to levels - 1.

    With `origin`, it is a date or time, in days from that many days after 1970-01-01.
    `level_names` are optional, and serve only to name a level in a warning.
    """

    name: str
    levels: int = 0
    origin: float | None = None
    level_names: tuple[str, ...] = field(default=(), compare=False, repr=False)

    @property
    def dimensions(self) -> int:
        """The axes that it takes: one for each level if it has more than two, or else one."""
        return self.levels if self.levels > 2 else 1


@dataclass(frozen=True)
class Sample:
    """The n rows and d features that a fit is trained on."""

    x: Floats  # (n, d)
    y: Floats  # (n,)
    weights: Floats  # (n,), mean 1 over the whole data
    features: tuple[Feature, ...]
    groups: Ints | None = None  # (n,): rows of one group are held out together
    times: Floats | None = None  # (n,): later rows are held out
    series: Ints | None = None  # (n,): with times, which of several series each row is in
    series_names: tuple[str, ...] = ()  # of the categories that together name those
    # (n,): groups that were found. Validation holds them out, and the fit itself ignores them.
    subjects: Ints | None = None
    structure: tuple[str, ...] = ()  # the features in which `times` or `subjects` were found
    timeline: Timeline | None = None  # what the times are like, once the features are settled
    originals: Ints | None = None  # (n,): where rows have copies, the same number for each copy
    # (n,): with these, `y` is the target for one unit of exposure, and `weights` include them.
    exposures: Floats | None = None

    @property
    def rows(self) -> int:
        return len(self.y)

    @property
    def scheme(self) -> Scheme:
        """What validation holds out: whole groups, later times or single rows."""
        return scheme_of(has_groups=self.groups is not None, has_time=self.times is not None)

    @property
    def is_forecast(self) -> bool:
        """Whether a feature holds the rows' times, so that a fit can follow them."""
        return self.timeline is not None and self.timeline.feature is not None

    @property
    def is_series(self) -> bool:
        """Whether the rows are regular series along a feature, with one row for each time."""
        return self.timeline is not None and self.timeline.is_series

    @property
    def series_codes(self) -> Ints:
        """(n,): `series`, or zeros for a lone one."""
        return np.zeros(self.rows, np.int64) if self.series is None else self.series

    @cached_property
    def mean(self) -> float:
        """The target's weighted mean."""
        # Measured from the first value, so that a constant target centres to exact zeros.
        return float(self.y[0] + np.average(self.y - self.y[0], weights=self.weights))

    @property
    def series_means(self) -> Floats:
        """(n,): the weighted mean of each row's series, or else of all rows."""
        if self.series is None:
            return np.full(self.rows, self.mean)
        masses = np.bincount(self.series, self.weights)[self.series]
        totals = np.bincount(self.series, self.weights * self.centred)[self.series]
        return self.mean + totals / masses

    @cached_property
    def centred(self) -> Floats:
        return self.y - self.mean

    @cached_property
    def total_ss(self) -> float:
        """The target's weighted sum of squares about its mean."""
        return float(self.weights @ self.centred**2)

    @cached_property
    def uncentred_ss(self) -> float:
        """The target's weighted sum of squares about 0."""
        return float(self.weights @ self.y**2)

    @cached_property
    def holds_counts(self) -> bool:
        """Whether the user's target is whole numbers from 0 up."""
        y = self.in_users_units().y
        return bool(y.min() >= 0 and y.max() < LARGEST_COUNT and (y == np.rint(y)).all())

    @cached_property
    def events(self) -> int:
        """The rows above the lowest target or, if they are fewer, those below the highest."""
        y = self.y
        return int(min(np.count_nonzero(y > y.min()), np.count_nonzero(y < y.max())))

    def amounts(self, rates: Floats) -> Floats:
        """(n,) values for one unit of exposure, as values for each row's own."""
        return rates if self.exposures is None else rates * self.exposures

    def in_users_units(self) -> "Sample":
        """With the target and the weights as they were given, and no exposures."""
        if self.exposures is None:
            return self
        y = self.amounts(self.y)
        # Dividing by the exposure and multiplying again can leave a count a rounding error off.
        y = np.where(np.abs(y - np.rint(y)) <= ROUNDING * np.abs(y), np.rint(y), y)
        weights = self.weights / self.exposures
        return replace(self, y=y, weights=weights / weights.mean(), exposures=None)

    def by_name(self, values: Floats) -> dict[str, float]:
        """(d,) values, each under its feature's name."""
        return dict(zip((feature.name for feature in self.features), values.tolist(), strict=True))

    def take(self, rows: Ints) -> "Sample":
        """Only these rows. Their weights are not scaled again."""
        arrays = {name: getattr(self, name) for name in _ROW_FIELDS}
        taken = {name: array[rows] for name, array in arrays.items() if array is not None}
        return replace(self, **taken)

    def select(self, columns: Sequence[int]) -> "Sample":
        """Only these features, in this order."""
        features = tuple(self.features[column] for column in columns)
        return replace(self, x=self.x[:, list(columns)], features=features)


def as_validated(sample: Sample) -> Sample:
    """With any subjects that were found as its groups."""
    return sample if sample.subjects is None else replace(sample, groups=sample.subjects)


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
    """A caller's arrays as a sample, or a `DataError` that says what is wrong with them.

    With `gaps`, x may hold NaN. Features that are not named are called x1, x2 and so on.
    """
    matrix = as_matrix(x)
    target = np.asarray(y, dtype=float)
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
        seen = values[~np.isnan(values)] if gaps else values
        if len(seen):
            _check_values(f"Feature {feature.name!r}", seen)
            check_codes(feature, seen)
    return Sample(
        x=matrix, y=target, weights=_normalised_weights(weights, len(target)), features=columns
    )


def with_groups_or_time(sample: Sample, groups: ArrayLike | None, time: ArrayLike | None) -> Sample:
    """The sample with each row's group, its time, or its series and its time."""
    if time is None:
        if groups is None:
            return sample
        numbers = _checked_ranks("groups", np.asarray(groups), sample.rows)
        _require_enough("groups", numbers, code="too_few_groups")
        return replace(sample, groups=numbers)
    times = np.asarray(time, dtype=float)
    _require_enough("time", _checked_ranks("time", times, sample.rows), code="too_few_times")
    if not np.isfinite(times).all():
        raise DataError("invalid_value", "'time' holds an infinite value. Drop that row.")
    series = None if groups is None else _checked_ranks("groups", np.asarray(groups), sample.rows)
    is_panel = series is not None and series.any()
    return replace(sample, times=times, series=series if is_panel else None)


def with_exposure(sample: Sample, exposure: ArrayLike | None) -> Sample:
    """The sample as rates. A row with more exposure tells its rate more surely."""
    if exposure is None:
        return sample
    exposures = checked_exposures(exposure, sample.rows)
    rates = sample.y / exposures
    _check_values("The target over its exposure", rates)
    weights = _normalised_weights(sample.weights * exposures, sample.rows)
    return replace(sample, y=rates, weights=weights, exposures=exposures)


def checked_exposures(exposure: ArrayLike, rows: int) -> Floats:
    exposures = np.asarray(exposure, dtype=float)
    if exposures.shape != (rows,) or not ((exposures > 0) & (exposures <= LARGEST)).all():
        raise DataError(
            "invalid_exposure",
            "Give each row one positive, finite exposure. A row with none can have no event.",
        )
    return exposures


def _checked_ranks(name: str, labels: NDArray[Any], rows: int) -> Ints:
    """Each group's or time's place among the distinct ones."""
    if name == "groups" and labels.ndim == 2:
        by_column = [_checked_ranks(name, column, rows) for column in labels.T]
        return np.unique(np.column_stack(by_column), axis=0, return_inverse=True)[1]
    # Only a gap differs from itself. Unlike np.isnan, that test also works on text.
    if labels.shape != (rows,) or (labels != labels).any():
        raise DataError("invalid_value", f"Give '{name}' one value for each row, with no gaps.")
    _, ranks = np.unique(labels, return_inverse=True)
    return ranks


def _require_enough(name: str, ranks: Ints, *, code: str) -> None:
    distinct = ranks.max() + 1
    if distinct < LEAST_ROWS:
        raise DataError(
            code,
            f"'{name}' has only {distinct} distinct values. It takes {LEAST_ROWS} to hold one "
            "out and still choose k. Name another column, or remove it.",
        )


def scheme_of(has_groups: bool, has_time: bool) -> Scheme:
    """What validation holds out. With times, groups name series, and are not held out."""
    if has_time:
        return "time"
    return "groups" if has_groups else "rows"


def as_matrix(x: ArrayLike) -> Floats:
    """x as (n, d) floats. A one-dimensional x is a single feature."""
    matrix = np.asarray(x, dtype=float)
    return matrix[:, None] if matrix.ndim == 1 else matrix


def check_codes(feature: Feature, values: Floats) -> None:
    """Refuses any value of a category that is not the code of one of its levels."""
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
    """The weights, scaled to mean 1."""
    if weights is None:
        return np.ones(rows)
    given = np.asarray(weights, dtype=float)
    if given.shape != (rows,) or not (np.isfinite(given) & (given > 0)).all():
        raise DataError("invalid_weights", "Give one positive, finite weight for each row.")
    relative: Floats = given / given.max()
    if relative.min() < LEAST_RELATIVE_WEIGHT:
        raise DataError(
            "invalid_weights",
            "The largest weight is over 1e15 times the smallest. Drop the rows that should "
            "not count.",
        )
    return relative / float(relative.mean())
