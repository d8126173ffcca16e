"""A panel is many series in one table. `groups` names each row's series, and is a feature too."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from engine.errors import SettingsError
from engine.inputs.sample import NEW_LEVEL, Feature, Sample
from engine.numerics.arrays import Floats, Ints


@dataclass(frozen=True)
class NumberedSeries:
    """A column of x that names the series by numbers, such as shop 17. It becomes a category."""

    column: int
    numbers: Floats  # in ascending order. A series's code is its position here

    def coded(self, x: Floats) -> Floats:
        values = x[:, self.column]
        codes = np.minimum(np.searchsorted(self.numbers, values), len(self.numbers) - 1)
        coded = x.copy()
        coded[:, self.column] = np.where(self.numbers[codes] == values, codes, NEW_LEVEL)
        coded[np.isnan(values), self.column] = np.nan
        return coded


def with_series_as_categories(
    sample: Sample, groups: ArrayLike | None
) -> tuple[Sample, list[NumberedSeries]]:
    """Makes sure that a category holds each column of `groups`. Also gives any recodings."""
    if sample.series is None:
        return sample, []
    features, names, recodings = list(sample.features), [], []
    for labels in np.asarray(groups).reshape(sample.rows, -1).T:
        column = _column_with(sample, np.unique(labels, return_inverse=True)[1])
        names.append(features[column].name)
        if not features[column].levels:
            values = sample.x[:, column]
            numbers = np.unique(values[~np.isnan(values)])
            level_names = tuple(f"{number:g}" for number in numbers)
            features[column] = Feature(names[-1], levels=len(numbers), level_names=level_names)
            recodings.append(NumberedSeries(column, numbers))
            sample = replace(sample, x=recodings[-1].coded(sample.x))
    return replace(sample, features=tuple(features), series_names=tuple(names)), recodings


def _column_with(sample: Sample, series: Ints) -> int:
    """One whose values divide the rows as these labels do. A category comes first."""
    for column in np.argsort([not feature.levels for feature in sample.features], kind="stable"):
        if _divides_alike(sample.x[:, column], series):
            return int(column)
    raise SettingsError(
        "With 'time', 'groups' names each row's series, and the model needs that to predict. Give "
        "x a column with the same labels, or remove 'groups'."
    )


def codes_of(labels: Floats) -> Ints:
    """Each label's place among the distinct ones. A gap is one more label."""
    _, codes = np.unique(labels, return_inverse=True)
    return codes


def _divides_alike(labels: Floats, series: Ints) -> bool:
    """Whether two rows have the same label exactly when they are in the same series."""
    codes = codes_of(labels)
    code_of_series = np.zeros(series.max() + 1, np.int64)
    code_of_series[series] = codes
    is_one_each = codes.max() + 1 == len(np.unique(series))
    return bool(is_one_each and (code_of_series[series] == codes).all())
