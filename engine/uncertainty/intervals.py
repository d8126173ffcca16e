"""What intervals rest on: out-of-sample errors, their scale, and what gaps add to them."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import stdtrit

from engine.inputs.sample import Sample, as_validated
from engine.numerics.arrays import Bools, Floats
from engine.prediction.calibration import Calibration
from engine.prediction.noise_scale import NoiseScale, predictors
from engine.prediction.predictor import GapVariances
from engine.prediction.scatter import Outcomes, Shapes, Zeros
from engine.summary import Validation
from engine.targets.families import GAUSSIAN
from engine.uncertainty.backtests import Backtests
from engine.uncertainty.gaps import GapInputs, gap_variances
from engine.uncertainty.noise import learn_noise_scale
from engine.uncertainty.shapes import learn_shapes
from engine.validation.held_out import HeldOutRows
from engine.validation.scores import clusters_of, validation_of
from engine.validation.training_fit import OutOfSample, TrainingFit

# The conventional level, at which coverage is reported and few clusters are allowed for.
LEVEL = 0.95
# With fewer leave-one-out errors there are no quantiles to speak of.
LEAST_ERRORS = 3
# A cluster's size is the noise scale's penalty, so it has a floor. Found by trial.
LEAST_CLUSTER_ROWS = 3.0
# The noise's scale is trusted up to this quantile of the held-out variances. Their maximum would
# rest on one row.
TRUSTED_QUANTILE = 0.99
# Spreads that differ less than this say nothing of an error's size. They would only stand in for
# some feature, and the final fit's, which are a little smaller, would then mislead.
LEAST_SPREAD_RATIO = 1.05
# With fewer held-out rows that have gaps, the noise's scale may not shrink what a gap adds.
GAP_ROWS_TO_TRUST = 300


@dataclass(frozen=True)
class Intervals:
    """All that a predictor needs for its intervals, and the report on the held-out rows."""

    noise: float  # standard deviation on the scale that was smoothed, for a row of average weight
    freedom: float  # of Student's t
    calibration: Calibration
    noise_scale: NoiseScale | None
    gaps: GapVariances | None
    validation: Validation | None
    outcomes: Outcomes
    shapes: Shapes | None = None
    zeros: Zeros | None = None
    series_noise: Floats = field(default_factory=lambda: np.empty(0))  # as in `Backtests`


def calibrate(
    training: TrainingFit,
    held_out: HeldOutRows | None,
    *,
    precisions: Floats,
    gapped: GapInputs | None,
    learns_noise_scale: bool,
) -> Intervals:
    """Learns the intervals from held-out errors or, without any, from leave-one-out errors.

    `precisions` are the training rows' weights. `gapped` is for a model that must answer gaps.
    """
    unseen = _left_out_errors(training) if held_out is None else held_out.as_errors_of(training)
    weights = precisions[unseen.rows]
    trusted_variances = unseen.variances
    gaps = None
    if gapped is not None:
        expansion, x = gapped
        gaps = gap_variances(training, unseen, expansion, x)
        added = gaps.at(x[unseen.rows])
        unseen = replace(unseen, variances=unseen.variances + added)
        if np.count_nonzero(added) >= GAP_ROWS_TO_TRUST:
            trusted_variances = unseen.variances
    outcomes = Outcomes(is_whole=int(training.sample.holds_counts))
    if held_out is None:
        return Intervals(
            noise=training.noise,
            freedom=max(training.freedom, 1.0),
            calibration=Calibration.of(unseen.errors, unseen.variances, weights),
            noise_scale=None,
            gaps=gaps,
            validation=None,
            outcomes=outcomes,
        )
    if learns_noise_scale and training.sample.is_forecast:
        backtests = Backtests.of(training, held_out, unseen, weights=weights)
        spread = backtests.spread()
        return Intervals(
            noise=spread.noise,
            freedom=spread.freedom,
            calibration=spread.calibration,
            noise_scale=backtests.noise_scale,
            series_noise=backtests.series_noise,
            gaps=gaps,
            validation=validation_of(
                training.sample, held_out.predicted, GAUSSIAN, backtests.are_covered(LEVEL)
            ),
            outcomes=outcomes,
        )
    errors = learn_errors(
        training.sample,
        unseen,
        weights=weights,
        trusted_variances=trusted_variances,
        is_adaptive=learns_noise_scale,
    )
    is_covered = _are_covered(errors.scores, errors.widening, held_out)
    return Intervals(
        noise=float(np.sqrt(np.mean(errors.scores**2))),
        freedom=errors.freedom,
        calibration=errors.calibration,
        noise_scale=errors.noise_scale,
        gaps=gaps,
        validation=validation_of(training.sample, held_out.predicted, GAUSSIAN, is_covered),
        shapes=errors.shapes,
        outcomes=outcomes,
    )


def _left_out_errors(training: TrainingFit) -> OutOfSample:
    if len(training.left_out.rows) >= LEAST_ERRORS:
        return training.left_out
    # The fit interpolates nearly every row, so the errors of the mean stand in.
    scaled = training.stopped.smoothed
    return OutOfSample(
        rows=np.arange(scaled.rows),
        fit=scaled.y,
        errors=scaled.centred,
        variances=np.zeros(scaled.rows),
    )


@dataclass(frozen=True, kw_only=True)
class LearnedErrors:
    """How large held-out errors are from row to row, and how they are spread."""

    freedom: float
    noise_scale: NoiseScale | None
    calibration: Calibration
    shapes: Shapes | None
    scores: Floats  # the errors over their expected sizes
    widening: float  # of the scores' quantiles, for the few clusters that they come from


def learn_errors(
    sample: Sample,
    unseen: OutOfSample,
    *,
    weights: Floats,
    trusted_variances: Floats,
    is_adaptive: bool,
) -> LearnedErrors:
    """`weights` are those of `unseen`'s rows. Unless it `is_adaptive`, all rows are alike."""
    sample = as_validated(sample)
    clusters = int(clusters_of(sample, unseen.rows).max()) + 1
    spreads = unseen.spreads
    expected = unseen.expected_sizes(weights)
    low, usual, high = np.quantile(spreads, [1 - TRUSTED_QUANTILE, 0.5, TRUSTED_QUANTILE])
    telling = spreads if high > LEAST_SPREAD_RATIO * low else np.full(len(spreads), usual)
    u = predictors(sample.x[unseen.rows], unseen.fit, telling)

    noise_scale = None
    multipliers = np.ones(len(spreads))
    if is_adaptive:
        cluster_rows = None
        if sample.scheme != "rows":
            cluster_rows = max(len(unseen.rows) / clusters, LEAST_CLUSTER_ROWS)
        noise_scale, multipliers = learn_noise_scale(
            u,
            sample.features,
            scores=unseen.errors / expected,
            widest_spread=float(np.sqrt(1 + np.quantile(trusted_variances, TRUSTED_QUANTILE))),
            cluster_rows=cluster_rows,
        )
    scores = unseen.errors / multipliers / expected

    # Quantiles from a few clusters are as unsure as those from a few rows.
    freedom = max(clusters - 1.0, 1.0)
    t_of_clusters = stdtrit(freedom, (1 + LEVEL) / 2)
    t_of_rows = stdtrit(max(len(scores) - 1.0, 1.0), (1 + LEVEL) / 2)
    widening = float(t_of_clusters / t_of_rows)
    any_weight = widening * unseen.errors / multipliers / spreads
    known_weight = widening * scores
    if is_adaptive and sample.scheme == "rows":  # a cluster would pass for a shape
        shapes, calibration = learn_shapes(
            u, sample.features, any_weight=any_weight, known_weight=known_weight
        )
    else:
        shapes = None
        calibration = Calibration.of_scores(any_weight=any_weight, known_weight=known_weight)
    return LearnedErrors(
        freedom=freedom,
        noise_scale=noise_scale,
        calibration=calibration,
        shapes=shapes,
        scores=scores,
        widening=widening,
    )


def _are_covered(scores: Floats, widening: float, held_out: HeldOutRows) -> Bools:
    """Marks the held-out rows inside an interval that was made from the other folds' scores."""
    parts = held_out.folds
    if not parts.any():  # a lone fold is split in two
        parts = 2 * np.arange(len(scores)) // len(scores)
    inside = np.zeros(len(scores), dtype=bool)
    for part in np.unique(parts):
        own = scores[parts == part]
        others = widening * scores[parts != part]
        if len(others):
            calibration = Calibration.of_scores(others, others)
            tails = np.array([[(1 - LEVEL) / 2, (1 + LEVEL) / 2]])
            ((below, above),) = calibration.offsets(tails, np.zeros(1), weights=np.ones(1))
            inside[parts == part] = (own >= min(below, 0)) & (own <= max(above, 0))
    return inside
