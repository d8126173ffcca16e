"""Predictions of rows that had no part in fitting or tuning what predicted them."""

from dataclasses import dataclass, fields
from math import ceil
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from engine.inputs.sample import Sample, as_validated
from engine.inputs.settings import CrossValidation
from engine.inputs.splits import FOLDS, MOST_FOLDED_ROWS, ROWS_PER_FORECAST_ROW, splits_of
from engine.numerics.arrays import Floats, Ints
from engine.validation.last_season import baseline_forecast
from engine.validation.scores import Predicted
from engine.validation.training_fit import OutOfSample, TrainingFit

# A small table's folds share so many tunings. More would see more rows, in more time.
TUNINGS = 3
# Below this, every fold gets its own tuning, since so few rows cannot spare a third of them.
TINY_ROWS = 60

# A large table is cut into so many parts, and only some are tested. Fewer parts would test more
# rows for each fit, but train on fewer.
LARGE_FOLDS = 8
# Parts are tested until they hold so many rows: a surer error and intervals against more fits.
WANTED_ROWS = 1250
# Where most targets are equal, as with rare events, the tested rows must hold so many others.
WANTED_EVENTS = 250
# If that takes much of a large table, all its rows are tested, in so many folds.
FOLDS_FOR_EVENTS = 6
# Two tested parts take the time of one on two cores. So the parts are enlarged until two hold the
# wanted rows, unless that leaves fewer parts than this, and so too few rows to train on.
LEAST_LARGE_FOLDS = 6
# A very large table is cut into more parts, of about this size, which bounds the time to test one.
MOST_TESTED_ROWS = 20_000
# Rows of one group err alike, so parts are also tested until they hold so many groups.
WANTED_GROUPS = 40
# That may take at most so many parts, since the tuning has only the rest.
MOST_GROUP_FOLDS = 4

# With times, the last rows are tested in windows, each predicted from all the rows before it.
# A small table has so many windows, each with a tuning of its own.
WINDOWS = 3
# From so many seasons on, a window is at least one season long, and leaves two to train on.
LEAST_SEASONS_FOR_WHOLE_WINDOW = 3
# A large table has fewer windows, which share a tuning.
LARGE_WINDOWS = 2
# Each holds one in so many of its rows. A longer window tests further ahead, and trains on fewer.
LARGE_WINDOW_DIVISOR = 12

# A fold's noise counts as within these multiples of the final fit's, in case either is nearly 0.
LEAST_NOISE_RATIO = 1e-3
MOST_NOISE_RATIO = 1e3
# Outside a forecast it counts as at most this. A fold's errors are shrunk by the ratio, and on a
# nearly noiseless table the noise is whatever one tuning left unexplained. There the final fit's
# can be a third of a fold's while its errors are hardly smaller.
MOST_CREDITED_NOISE_RATIO = 1.2


class Fold(NamedTuple):
    """The rows of one validation fit, and those that test it."""

    train: Ints
    test: Ints
    tuning: int  # which of the plan's tunings it uses


class _Layout(NamedTuple):
    """How the rows are split, how many of those splits are wanted, and how many tunings."""

    cv: CrossValidation
    folds: int
    tunings: int


@dataclass(frozen=True)
class ValidationPlan:
    """Which rows are fitted, tested and tuned on.

    Tuning is the costly step, so several folds share one, which sees none of their test rows.
    """

    folds: list[Fold]
    tunings: list[Ints]  # the rows of each
    serves_final_fit: bool  # the only tuning saw so many rows that all of them would add nothing

    @classmethod
    def of(cls, sample: Sample, seed: int) -> "ValidationPlan":
        sample = as_validated(sample)
        is_large = sample.rows > MOST_FOLDED_ROWS * _wanted_rows(sample) / WANTED_ROWS
        layout = _large_layout(sample) if is_large else _small_layout(sample)
        splits = splits_of(layout.cv, sample, seed)
        available = splits.count
        if is_large and sample.times is None:
            available = max(available // 2, 1)  # the other half is left for the one tuning
        count = min(layout.folds, available)
        folds = []
        for number in range(count):
            train, test = splits.split(number)
            folds.append(Fold(train, test, tuning=number % layout.tunings))

        # A tuning gets the rows that all of its folds train on.
        times_trained = np.zeros((min(layout.tunings, count), sample.rows), np.int8)
        for fold in folds:
            times_trained[fold.tuning, fold.train] += 1
        tunings = [np.flatnonzero(counts == counts.max()) for counts in times_trained]
        # What a series did last matters most to its forecast, so the final tuning must see it.
        return cls(folds, tunings, serves_final_fit=is_large and not sample.is_series)


def _wanted_rows(sample: Sample) -> int:
    """The rows to test, if there are plenty. Backtests have windows of their own."""
    if sample.times is not None or not sample.events:
        return WANTED_ROWS
    return max(WANTED_ROWS, WANTED_EVENTS * sample.rows // sample.events)


def _small_layout(sample: Sample) -> _Layout:
    if sample.times is not None:
        cv = CrossValidation(folds=WINDOWS)
        if window_rows := _whole_season(sample, sample.rows // (ROWS_PER_FORECAST_ROW * WINDOWS)):
            cv = CrossValidation(test_size=window_rows, repeats=WINDOWS)
        return _Layout(cv, folds=WINDOWS, tunings=WINDOWS)
    tunings = FOLDS if sample.rows < TINY_ROWS else TUNINGS
    folds = min(FOLDS, sample.rows) if sample.rows <= MOST_FOLDED_ROWS else FOLDS_FOR_EVENTS
    return _Layout(CrossValidation(folds=folds), folds=folds, tunings=tunings)


def _whole_season(sample: Sample, usual_rows: int) -> int | None:
    """The rows in the last season, if a window should grow from its usual size to hold them.

    People forecast at least a season ahead, so that is how far the backtests should look.
    """
    if sample.timeline is None or not sample.timeline.seasons:
        return None
    assert sample.times is not None
    length = sample.timeline.seasons[-1].period - sample.timeline.step / 2
    rows = int((sample.times > sample.times.max() - length).sum())
    return rows if usual_rows < rows <= sample.rows / LEAST_SEASONS_FOR_WHOLE_WINDOW else None


def _large_layout(sample: Sample) -> _Layout:
    rows = sample.rows
    if sample.times is not None:
        usual_rows = rows // LARGE_WINDOW_DIVISOR
        window_rows = _whole_season(sample, usual_rows) or usual_rows
        cv = CrossValidation(test_size=window_rows, repeats=LARGE_WINDOWS)
        return _Layout(cv, folds=LARGE_WINDOWS, tunings=1)
    parts_if_two_serve = 2 * rows // _wanted_rows(sample)
    if sample.groups is None and LEAST_LARGE_FOLDS <= parts_if_two_serve < LARGE_FOLDS:
        return _Layout(CrossValidation(folds=parts_if_two_serve), folds=2, tunings=1)
    parts = max(LARGE_FOLDS, rows // max(MOST_TESTED_ROWS, _wanted_rows(sample)))
    cv = CrossValidation(folds=parts)
    folds = ceil(_wanted_rows(sample) * parts / rows)
    if sample.groups is not None:
        groups = sample.groups.max() + 1
        folds_for_groups = ceil(WANTED_GROUPS * LARGE_FOLDS / groups)
        folds = min(max(folds, folds_for_groups), MOST_GROUP_FOLDS)
    return _Layout(cv, folds=folds, tunings=1)


@dataclass(frozen=True)
class HeldOutRows:
    """What the validation folds predicted for their test rows. Every field is (m,).

    Predictions are in the user's units, since each fold may have smoothed on another scale.
    """

    rows: Ints
    folds: Ints  # the number of the fold that tested each
    scales: NDArray[np.str_]  # the name of that fold's scale
    fits: Floats  # on that scale
    means: Floats  # for one unit of exposure, as are the next three
    medians: Floats  # the fit with its scale undone, but not corrected to a mean
    training_means: Floats  # the mean of the rows that the fold fitted
    baselines: Floats  # as `baseline_forecast` gives them
    leads: Floats  # how long after the fold's last time each row is, or 0 without times
    variances: Floats  # of the fit, in units of that fold's noise variance
    noises: Floats  # that fold's noise over the target's standard deviation, both on its scale

    @classmethod
    def of(cls, training: TrainingFit, sample: Sample, test: Ints, number: int) -> "HeldOutRows":
        """What fold `number`, fitted as `training`, predicts at the sample's rows `test`."""
        past = training.sample
        tested = sample.take(test)
        leads = np.zeros(len(test))
        if past.times is not None and tested.times is not None:
            leads = tested.times - past.times.max()
        evaluation = training.surface.at(tested.x, variances=True)
        assert evaluation.variances is not None
        # A row out of a compact kernel's reach is predicted by the training mean.
        fit = np.nan_to_num(evaluation.values, nan=training.stopped.spectrum.sample.mean)
        return cls(
            rows=test,
            folds=np.full(len(test), number),
            scales=np.full(len(test), training.scale_name),
            fits=fit,
            means=training.target.mean(fit),
            medians=training.target.median(fit),
            training_means=np.full(len(test), past.mean),
            baselines=baseline_forecast(past, tested),
            leads=leads,
            variances=np.nan_to_num(evaluation.variances, nan=1.0),
            noises=np.full(len(test), training.noise / training.spread_of(sample)),
        )

    @classmethod
    def joined(cls, parts: list["HeldOutRows"]) -> "HeldOutRows":
        """The rows of several folds, one after another."""
        names = [field.name for field in fields(cls)]
        return cls(
            **{name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        )

    @property
    def predicted(self) -> Predicted:
        return Predicted(
            rows=self.rows, means=self.means, baselines=self.baselines, leads=self.leads
        )

    def observed_and_predicted(self, sample: Sample) -> Floats:
        """The two as columns, in the user's units."""
        tested = sample.take(self.rows)
        return np.column_stack([tested.in_users_units().y, tested.amounts(self.means)])

    def as_errors_of(self, final: TrainingFit) -> OutOfSample:
        """These errors on the final fit's scale, as if that fit had made them.

        An error's expected square is its fold's noise variance times 1 + variance. The variances
        are restated so that the same holds with the final fit's noise. One can then be negative.
        """
        y = final.sample.y
        fit = final.scale.refitted(self._medians_like(final), least=y.min())
        errors = final.scale.transform(y[self.rows]) - fit
        if final.sample.groups is not None:  # a fit's own variance knows nothing of a new group's
            variances = np.zeros(len(fit))
        else:
            variances = self._noise_ratios(final) ** 2 * (1 + self.variances) - 1
        return OutOfSample(rows=self.rows, fit=fit, errors=errors, variances=variances)

    def _medians_like(self, final: TrainingFit) -> Floats:
        """A fold on another scale has another gap between its mean and its median.

        Its mean stands, and gets the final fit's ratio of median to mean.
        """
        as_fit = final.scale.refitted(self.means, least=final.sample.y.min())
        means = final.target.mean(as_fit)
        medians = final.target.quantile(as_fit)
        shares = np.divide(medians, means, out=np.ones(len(means)), where=means > 0)
        return np.where(self.scales == final.scale_name, self.medians, shares * self.means)

    def _noise_ratios(self, final: TrainingFit) -> Floats:
        """The noise of each row's fold, over the final fit's."""
        if final.noise > 0:
            ratios = self.noises * final.spread_of((final.tamed or final).sample) / final.noise
            most = MOST_NOISE_RATIO if final.sample.is_forecast else MOST_CREDITED_NOISE_RATIO
            return np.clip(ratios, LEAST_NOISE_RATIO, most)
        return np.ones(len(self.rows))
