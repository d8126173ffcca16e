"""The wandering part, which lets a forecast start from where its series now is."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from engine.auto.tuning.parameters import Independent, Scalar, Values
from engine.auto.tuning.parts.part import Evaluation, Part, Sensitivity
from engine.auto.tuning.time_columns import TimeColumns
from engine.numerics.pair_sums import sums_over_equal_codes
from engine.pilots.composite import CompositeCovariance
from engine.pilots.composite_embedding import CompositeEmbedding
from engine.pilots.wander import NO_KEY, Wander

# The shares of the target's variance that the terms start with. A walk gains its share over the
# whole span. All were found by trial, on monthly and quarterly series.
START_LEVEL_WALK = 0.3
START_SEASON_WALK = 0.02
# In a panel, the target's variance is that within a series, and their levels can differ far more.
START_SERIES_LEVEL = 4.0
START_SERIES_WALK = 0.2
START_SERIES_SEASON = 0.02
START_SERIES_SEASON_WALK = 0.01
# The prior standard deviation of a log deviation. It is wide, because some series are all walk
# and others have none.
SPREAD = 1.5


class _Term(NamedTuple):
    keys: list[int]
    log_walking: Scalar  # the logarithms of standard deviations
    log_lasting: Scalar | None  # None where the additive part has that effect already


class Wandering(Part):
    """A walk of the level and of each season. In a panel, each series has its own of those too.

    `CompositeCovariance` evaluates it, from what `in_covariance` stores.
    """

    def __init__(self, base: CompositeEmbedding, columns: TimeColumns) -> None:
        first_code = base.coordinates - len(base.categories)

        def coordinate_of(category: int) -> int:
            return first_code + int(np.searchsorted(base.categories, category))

        seasons = [coordinate_of(column) for column in columns.seasons]
        series = [coordinate_of(column) for column in columns.series]
        self._terms = [_term([], walking=START_LEVEL_WALK)]
        self._terms += [_term([season], walking=START_SEASON_WALK) for season in seasons]
        # Where shop and product name a series, each shop and each product wanders too.
        for keys in [series] * bool(series) + [[each] for each in series if len(series) > 1]:
            self._terms.append(_term(keys, walking=START_SERIES_WALK, lasting=START_SERIES_LEVEL))
            self._terms += [
                _term(
                    [*keys, season], walking=START_SERIES_SEASON_WALK, lasting=START_SERIES_SEASON
                )
                for season in seasons
            ]
        width = max(len(series) + 1, 2)
        self.parameters = tuple(
            parameter
            for term in self._terms
            for parameter in (term.log_walking, term.log_lasting)
            if parameter is not None
        )

        # A trend is not warped, so its coordinate is just the standardised time.
        time = base.numbers.tolist().index(columns.time)
        scale = base.warp.scale[time]
        shift_times = np.array([shift.time for shift in columns.shifts])
        self._without_variances = Wander(
            time=time,
            start=float((columns.first - base.warp.centre[time]) / scale),
            span=float(columns.span / scale),
            series=series[0] if series else NO_KEY,
            keys=np.array([[*term.keys, *[NO_KEY] * width][:width] for term in self._terms]),
            lasting=np.empty(0),
            walking=np.empty(0),
            shift_times=(shift_times - columns.first) / columns.span,
            shift_variances=np.array([shift.variance for shift in columns.shifts]),
        )

    def in_covariance(self, covariance: CompositeCovariance, values: Values) -> CompositeCovariance:
        def variance(log_deviation: Scalar | None) -> float:
            return 0.0 if log_deviation is None else float(np.exp(2 * values[log_deviation]))

        wander = replace(
            self._without_variances,
            lasting=np.array([variance(term.log_lasting) for term in self._terms]),
            walking=np.array([variance(term.log_walking) for term in self._terms]),
        )
        return replace(covariance, wander=wander)

    def fill_gradient(
        self, gradient: Values, evaluation: Evaluation, sensitivity: Sensitivity
    ) -> None:
        wander = evaluation.trial.covariance.wander
        assert wander is not None
        points = evaluation.points
        codes = wander.codes(points)
        # The gradient by a log deviation is sum(A * term), and a term is 0 where its codes differ.
        times_shared_time = sensitivity.matrix * wander.shared_time(points, points)
        by_walking = wander.walking * sums_over_equal_codes(times_shared_time, codes)
        by_lasting = wander.lasting * sums_over_equal_codes(sensitivity.matrix, codes)
        for term, of_walking, of_lasting in zip(self._terms, by_walking, by_lasting, strict=True):
            gradient[term.log_walking] = of_walking
            if term.log_lasting is not None:
                gradient[term.log_lasting] = of_lasting


def _term(keys: list[int], *, walking: float, lasting: float | None = None) -> _Term:
    """`walking` and `lasting` are the variances to start from."""

    def declared(variance: float) -> Scalar:
        return Scalar(start=np.log(variance) / 2, prior=Independent(SPREAD))

    return _Term(keys, declared(walking), None if lasting is None else declared(lasting))
