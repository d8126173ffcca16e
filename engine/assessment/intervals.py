"""What intervals rest on: out-of-sample errors, their scale, and what gaps add to them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from engine.assessment.gaps import GapInputs, gap_variances
from engine.assessment.noise import learn_noise_scale
from engine.assessment.training_fit import OutOfSample, TrainingFit
from engine.assessment.validation import HeldOutRows
from engine.inputs.sample import Sample
from engine.numerics.arrays import Floats, Ints
from engine.prediction.calibration import Calibration
from engine.prediction.noise_scale import NoiseScale, predictors
from engine.prediction.predictor import GapVariances
from engine.summary import Validation

# The conventional level, at which coverage is reported and few clusters are allowed for.
LEVEL = 0.95
# With fewer leave-one-out errors there are no quantiles to speak of.
LEAST_ERRORS = 3
# Forecast errors count as so many independent clusters. Fewer widen the intervals. Found by trial.
STRETCHES_OF_TIME = 15
# A cluster's size is the noise scale's penalty, so it has a floor. Found by trial.
LEAST_CLUSTER_ROWS = 3.0
# The noise's scale is trusted up to this quantile of the held-out variances. Their maximum would
# rest on one row.
TRUSTED_QUANTILE = 0.99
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
    if held_out is None:
        return Intervals(
            noise=training.noise,
            freedom=max(training.freedom, 1.0),
            calibration=Calibration.of(unseen.errors, unseen.variances, weights),
            noise_scale=None,
            gaps=gaps,
            validation=None,
        )
    return _from_held_out(
        training,
        held_out,
        unseen,
        weights=weights,
        trusted_variances=trusted_variances,
        gaps=gaps,
        learns_noise_scale=learns_noise_scale,
    )


def _left_out_errors(training: TrainingFit) -> OutOfSample:
    if len(training.left_out.rows) >= LEAST_ERRORS:
        return training.left_out
    # The fit interpolates nearly every row, so the errors of the mean stand in.
    scaled = training.stopped.spectrum.sample
    return OutOfSample(
        rows=np.arange(scaled.rows),
        fit=scaled.y,
        errors=scaled.centred,
        variances=np.zeros(scaled.rows),
    )


def _from_held_out(
    training: TrainingFit,
    held_out: HeldOutRows,
    unseen: OutOfSample,
    *,
    weights: Floats,
    trusted_variances: Floats,
    gaps: GapVariances | None,
    learns_noise_scale: bool,
) -> Intervals:
    """`unseen` has the held-out errors on the final fit's scale, and `weights` their rows'."""
    sample = training.sample
    clusters = _clusters(sample, unseen.rows)
    # An error's expected size is sqrt(1/w + v), in units of the noise. A fold's noise may be below
    # the final fit's, so v can be negative, and this form then keeps the root real.
    spreads = np.sqrt(1 + unseen.variances)
    expected = spreads * np.sqrt(1 + (1 / weights - 1) / np.maximum(spreads, 1) ** 2)

    noise_scale = None
    multipliers = np.ones(len(spreads))
    if learns_noise_scale:
        cluster_rows = None
        if sample.scheme != "rows":
            cluster_rows = max(len(unseen.rows) / clusters, LEAST_CLUSTER_ROWS)
        noise_scale, multipliers = learn_noise_scale(
            predictors(sample.x[unseen.rows], unseen.fit, spreads),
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
    calibration = Calibration.of_scores(
        any_weight=widening * unseen.errors / multipliers / spreads, known_weight=widening * scores
    )
    return Intervals(
        noise=float(np.sqrt(np.mean(scores**2))),
        freedom=freedom,
        calibration=calibration,
        noise_scale=noise_scale,
        gaps=gaps,
        validation=_validation(sample, held_out, _coverage(scores, widening, held_out)),
    )


def _clusters(sample: Sample, rows: Ints) -> int:
    """How many of these rows' errors are independent."""
    if sample.groups is not None:
        return len(np.unique(sample.groups[rows]))
    return len(rows) if sample.times is None else min(len(rows), STRETCHES_OF_TIME)


def _coverage(scores: Floats, widening: float, held_out: HeldOutRows) -> float:
    """The share of held-out rows inside an interval that was made from the other folds' scores."""
    parts = held_out.folds
    if not parts.any():  # a lone fold is split in two
        parts = 2 * np.arange(len(scores)) // len(scores)
    inside = np.zeros(len(scores), dtype=bool)
    for part in np.unique(parts):
        own = scores[parts == part]
        others = widening * scores[parts != part]
        if len(others):
            calibration = Calibration.of_scores(others, others)
            (below,), (above,) = calibration.offsets(LEVEL, np.zeros(1), weights=np.ones(1))
            inside[parts == part] = (own >= min(below, 0)) & (own <= max(above, 0))
    return float(inside.mean())


def _validation(sample: Sample, held_out: HeldOutRows, coverage: float) -> Validation:
    y = sample.y[held_out.rows]
    weights = sample.weights[held_out.rows]
    errors = y - held_out.means
    mean_square = float(np.average(errors**2, weights=weights))
    variance = float(np.average((y - np.average(y, weights=weights)) ** 2, weights=weights))
    return Validation(
        scheme=sample.scheme,
        rows=len(y),
        rmse=mean_square**0.5,
        mae=float(np.average(np.abs(errors), weights=weights)),
        r_squared=1 - mean_square / variance if np.ptp(y) else None,
        coverage=coverage,
    )
