"""A panel is many series in one table. `groups` names each row's series, and is a feature too."""

from dataclasses import dataclass, replace

import numpy as np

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


def with_series_as_category(sample: Sample) -> tuple[Sample, NumberedSeries | None]:
    """Makes sure that a category names the series. Also gives any recoding that this took."""
    if sample.series is None or column_of_series(sample, sample.series) is not None:
        return sample, None
    for column, values in enumerate(sample.x.T):
        if _divides_alike(values, sample.series):
            numbered = NumberedSeries(column, np.unique(values[~np.isnan(values)]))
            features = list(sample.features)
            features[column] = Feature(
                features[column].name,
                levels=len(numbered.numbers),
                level_names=tuple(f"{number:g}" for number in numbered.numbers),
            )
            return replace(sample, x=numbered.coded(sample.x), features=tuple(features)), numbered
    raise SettingsError(
        "With 'time', 'groups' names each row's series, and the model needs that to predict. Give "
        "x a column with the same labels, or remove 'groups'."
    )


def column_of_series(sample: Sample, series: Ints) -> int | None:
    """The first category whose levels are these series."""
    for column, feature in enumerate(sample.features):
        if feature.levels and _divides_alike(sample.x[:, column], series):
            return column
    return None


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
