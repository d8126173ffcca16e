"""A forecast's intervals: the model's own variance, corrected as far as its backtests can tell.

The errors of one window are mostly one error, that of where the level went. So three windows of
one series are about three observations, and cannot set an interval alone. A large panel's can.
Each source gets its say by how many independent errors it is worth.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from engine.inputs.sample import Sample
from engine.numerics.arrays import Bools, Floats, Ints
from engine.prediction.calibration import MOST_STORED_QUANTILES, Calibration
from engine.prediction.noise_scale import NoiseScale, predictors
from engine.uncertainty.noise import learn_noise_scale
from engine.validation.held_out import HeldOutRows
from engine.validation.training_fit import OutOfSample, TrainingFit

# The model's variance takes its own parameters as known, and a series as never changing its ways.
# A long series shows both better. So its standard deviation is multiplied by the first of these,
# plus the second over the number of times. Found by trial, as was the next.
MODEL_OPTIMISM = (0.85, 26)
MOST_OPTIMISM = 1.6
# The model's own variance is worth so many independent errors. More trusts it longer, and also
# thins the tails of Student's t. Found by trial, on monthly and quarterly series.
MODEL_ERRORS = 10
# The errors' shape takes more of them to learn than their size does. Found by trial.
MODEL_ERRORS_FOR_SHAPE = 50
# Each window needs so many to tell how their size changes with the horizon or the level.
# Otherwise one shock would pass for such a pattern.
LEAST_ERRORS_FOR_NOISE_SCALE = 30
# The ridge penalty on that change, in independent errors. Found by trial.
NOISE_SCALE_PENALTY = 4.0
# A score counts as at most so many times the model's noise. A shock that surprised a backtest has
# already widened the final fit's own variance, and must not count twice.
LARGEST_SCORE = 4.0
# The logarithm of a standard deviation from n rows has about this variance over n. It is 1/2 for
# normal noise, and more for the longer tails of real series.
LOG_NOISE_VARIANCE = 1.0
# A series's residuals count as at least this share of the usual size, to keep the logarithm finite.
LEAST_RELATIVE_NOISE = 1e-4


class Spread(NamedTuple):
    """How a new error is distributed, once divided by its expected size."""

    noise: float  # its standard deviation
    freedom: float  # of Student's t
    calibration: Calibration


@dataclass(frozen=True, kw_only=True)
class Backtests:
    """The m held-out errors of a forecast, each over its expected size."""

    known_weight: Floats  # (m,) the scores, as in `Calibration`
    any_weight: Floats
    worths: Floats  # (m,) the share of an independent error that each is
    folds: Ints
    model_noise: float  # what the scores' size would be, were the model right
    noise_scale: NoiseScale | None
    series_noise: Floats  # the size of each series's errors, over the usual size

    @classmethod
    def of(
        cls, training: TrainingFit, held_out: HeldOutRows, unseen: OutOfSample, *, weights: Floats
    ) -> "Backtests":
        sample = training.sample
        series_noise = _series_noise(training)
        of_series = 1.0 if sample.series is None else series_noise[sample.series[unseen.rows]]
        errors = unseen.errors / of_series
        scores = errors / unseen.expected_sizes(weights)
        worths = _worths(sample, held_out, scores)
        noise_scale = None
        multipliers = np.ones(len(scores))
        if np.bincount(held_out.folds, worths).min() >= LEAST_ERRORS_FOR_NOISE_SCALE:
            # The fit's variance grows with the horizon, so this corrects how intervals widen.
            noise_scale, multipliers = learn_noise_scale(
                predictors(sample.x[unseen.rows], unseen.fit, unseen.spreads),
                sample.features,
                scores=scores,
                widest_spread=float(unseen.spreads.max()),
                cluster_rows=NOISE_SCALE_PENALTY / worths.mean(),
            )
        return cls(
            known_weight=scores / multipliers,
            any_weight=errors / unseen.spreads / multipliers,
            worths=worths,
            folds=held_out.folds,
            model_noise=_optimism(sample) * training.noise,
            noise_scale=noise_scale,
            series_noise=series_noise,
        )

    def spread(self, rows: Bools | slice = slice(None)) -> Spread:
        """What the model and these of the errors say together."""
        worth = float(self.worths[rows].sum())
        freedom = MODEL_ERRORS + worth
        probabilities = np.arange(1, MOST_STORED_QUANTILES + 1) / (MOST_STORED_QUANTILES + 1)
        of_model: Floats = np.asarray(stdtrit(freedom, probabilities), dtype=float)
        shape_share = worth / (worth + MODEL_ERRORS_FOR_SHAPE)

        def size_and_quantiles(scores: Floats) -> tuple[float, Floats]:
            if not len(scores) or not scores.any():
                return self.model_noise, self.model_noise * of_model
            largest = LARGEST_SCORE * (self.model_noise or np.inf)
            scores = np.clip(scores, -largest, largest)
            seen = float(np.average(scores**2, weights=self.worths[rows]))
            size = float(np.sqrt((MODEL_ERRORS * self.model_noise**2 + worth * seen) / freedom))
            # The side that the level happened to go in the backtests says nothing of the next.
            centred = scores - scores.mean()
            shape = of_model
            if centred.std():
                centred /= centred.std()
                shape = of_model + shape_share * (np.quantile(centred, probabilities) - of_model)
            return size, size * shape

        noise, known_weight = size_and_quantiles(self.known_weight[rows])
        _, any_weight = size_and_quantiles(self.any_weight[rows])
        calibration = Calibration(
            probabilities=probabilities, any_weight=any_weight, known_weight=known_weight
        )
        return Spread(noise=noise, freedom=freedom, calibration=calibration)

    def are_covered(self, level: float) -> Bools:
        """Marks the errors that are inside an interval which was made without their own window."""
        tails = np.array([[(1 - level) / 2, (1 + level) / 2]])
        inside = np.zeros(len(self.folds), dtype=bool)
        for fold in np.unique(self.folds):
            is_own = self.folds == fold
            calibration = self.spread(~is_own).calibration
            ((below, above),) = calibration.offsets(tails, np.zeros(1), weights=np.ones(1))
            own = self.known_weight[is_own]
            inside[is_own] = (own >= below) & (own <= above)
        return inside


def _optimism(sample: Sample) -> float:
    assert sample.times is not None
    of_long, for_few = MODEL_OPTIMISM
    return min(of_long + for_few / len(np.unique(sample.times)), MOST_OPTIMISM)


def _worths(sample: Sample, held_out: HeldOutRows, scores: Floats) -> Floats:
    """For each error, 1 over the design effect of its series's errors in its window.

    By the model, they share the fit's error and not the noise, so their correlation is
    v / (1 + v). A shock that the model did not expect shows in the correlation of neighbours.
    """
    assert sample.times is not None
    clusters = held_out.folds
    if sample.series is not None:
        clusters = clusters * (sample.series.max() + 1) + sample.series[held_out.rows]
    sizes = np.bincount(clusters)
    # The size is learned from squares, whose correlation is the square of the errors'.
    shared = (held_out.variances / (1 + held_out.variances)) ** 2
    by_model = 1 + (sizes[clusters] - 1) * shared

    order = np.lexsort([sample.times[held_out.rows], clusters])
    earlier = order[:-1]
    later = order[1:]
    products = scores[earlier] * scores[later] * (clusters[earlier] == clusters[later])
    squares = np.maximum(np.bincount(clusters, scores**2), np.finfo(float).tiny)
    of_neighbours = np.bincount(clusters[later], products, len(sizes)) / squares
    # This is the design effect of an autoregression, which cannot pass the cluster's size.
    persistence = np.minimum(of_neighbours**2, 1 - 1 / np.maximum(sizes, 1))
    by_neighbours = np.minimum((1 + persistence) / (1 - persistence), sizes)
    worths: Floats = 1 / np.maximum(by_model, by_neighbours[clusters])
    return worths


def _series_noise(training: TrainingFit) -> Floats:
    """For each series, its residuals' size over that of all. It is empty if there is no panel."""
    series = training.sample.series
    if series is None:
        return np.empty(0)
    squares = training.stopped.spectrum.sample.weights * training.residuals**2
    # A series's own level takes up one of its rows, so a lone row says nothing of its noise.
    rows = np.maximum(np.bincount(series) - 1.0, LEAST_RELATIVE_NOISE)
    sizes = np.sqrt(np.bincount(series, squares) / np.maximum(rows, 1) / (squares.mean() or 1.0))
    logs = np.log(np.maximum(sizes, LEAST_RELATIVE_NOISE))
    usual = np.average(logs, weights=rows)
    # Empirical Bayes: each keeps the share of its difference that chance does not explain.
    by_chance = LOG_NOISE_VARIANCE / rows
    real = max(np.average((logs - usual) ** 2 - by_chance, weights=rows), 0.0)
    noise: Floats = np.exp(usual + (logs - usual) * real / (real + by_chance))
    return noise / float(np.sqrt(np.average(noise**2, weights=rows)))
