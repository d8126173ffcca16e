"""What a forecast keeps of its series, and the intervals of their totals."""

import numpy as np

from engine.columns.idle_rows import IdleRows
from engine.inputs.calendar_days import WEEK_DAYS
from engine.inputs.sample import Sample
from engine.numerics.arrays import Floats, Ints, distinct_rows
from engine.prediction.forecast import Forecast
from engine.validation.held_out import HeldOutRows

# What series share is seen only a few times, so it counts for so much more. Found by trial.
CORRELATION_MARGIN = 1.25
# For the same reason, a total's variance gains this share of that of independent series.
UNSEEN_SHARE = 0.5


def forecast_of(
    whole: Sample, idle: IdleRows, *, fitted: Sample, held_out: HeldOutRows, series_noise: Floats
) -> Forecast:
    """`whole` has all rows, their features and their timeline. `held_out` is of `fitted`'s rows."""
    timeline = whole.timeline
    assert timeline is not None
    assert timeline.feature is not None
    assert whole.times is not None
    series = whole.series_codes
    _, first_rows = np.unique(series, return_index=True)
    noise = np.ones(len(first_rows))
    noise[: len(series_noise)] = series_noise

    season = timeline.longest_season
    phases = season.codes(whole.times).astype(np.int64)
    is_seen = np.bincount(phases, minlength=season.phases) > 0
    # Weeks do not divide a year, so one of its phases can be empty by chance.
    is_seen |= season.period > WEEK_DAYS
    since = np.full((len(first_rows), season.phases), np.inf)
    np.minimum.at(since, series[idle.closes_series], whole.times[idle.closes_series, None])
    rows = idle.closes_phase
    np.minimum.at(since, (series[rows], phases[rows]), whole.times[rows])
    closed = np.flatnonzero(np.isfinite(since))
    return Forecast(
        time=timeline.feature,
        step=timeline.step,
        reach=float(held_out.leads.max()),
        series_features=np.array(timeline.series_features, np.int64),
        series_keys=whole.x[first_rows][:, timeline.series_features],
        series_noise=noise,
        correlation=_correlation(fitted.take(held_out.rows), held_out),
        period=season.period,
        origin=whole.features[timeline.feature].origin or 0.0,
        is_seen=is_seen.astype(np.int64),
        closed=closed,
        closed_since=since.flat[closed],
    )


def _correlation(tested: Sample, held_out: HeldOutRows) -> float:
    """The one at which the backtests' errors would have added up as they did."""
    assert tested.times is not None
    errors = tested.amounts(tested.y - held_out.means)
    errors /= np.abs(errors).max() or 1.0
    # Sizes are by window too, since one that had not yet seen a series errs far more.
    _, series = distinct_rows(np.column_stack([tested.series_codes, held_out.folds]).astype(float))
    sizes = np.sqrt(np.bincount(series, errors**2) / np.bincount(series))[series]
    _, times = np.unique(tested.times, return_inverse=True)

    def between_series(values: Floats) -> float:
        return float(np.sum(np.bincount(times, values) ** 2) - values @ values)

    seen = max(between_series(errors) / (between_series(sizes) or 1.0), 0.0)
    return min(CORRELATION_MARGIN * seen + UNSEEN_SHARE / int(np.bincount(times).max()), 1.0)


def quantiles_of_totals(
    means: Floats, *, wanted: Floats, opposite: Floats, labels: Ints, correlation: float
) -> Floats:
    """(T, q): for each label, the quantiles of the sum of its rows.

    `wanted`, (n, q), are the rows' quantiles at probabilities p, and `opposite` those at 1 - p.
    """

    def summed(values: Floats) -> Floats:
        return np.column_stack([np.bincount(labels, column) for column in values.T])

    reaches = (wanted - opposite) / 2
    if_together = summed(reaches)
    squares = correlation * if_together**2 + (1 - correlation) * summed(reaches**2)
    # The sum of many independent errors is nearly symmetric, however skewed each of them is.
    skews = summed((wanted + opposite) / 2 - means[:, None])
    kept = np.divide(squares, if_together**2, out=np.ones(squares.shape), where=if_together != 0)
    totals = summed(means[:, None]) + kept * skews + np.sign(if_together) * np.sqrt(squares)
    return np.asarray(totals)
