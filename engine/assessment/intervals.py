"""What intervals rest on: out-of-sample errors, their scale, and what gaps add to them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.special import stdtrit

from engine.assessment.noise import learn_noise_scale
from engine.assessment.training_fit import OutOfSample, TrainingFit
from engine.assessment.validation import HeldOutRows
from engine.inputs.expansion import Expansion
from engine.inputs.sample import NEW_LEVEL, Sample
from engine.numerics.arrays import Floats, Ints
from engine.prediction.calibration import Calibration
from engine.prediction.noise_scale import NoiseScale, predictors
from engine.prediction.predictor import GapVariances
from engine.prediction.surface import Surface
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

# The trial of gaps withholds about so many values: a steadier estimate against more predictions.
GAP_TRIAL_VALUES = 4000
# It still takes enough rows for a mean on a wide table, and no more than needed on a narrow one.
LEAST_TRIAL_ROWS = 8
MOST_TRIAL_ROWS = 200
# So many features are tried in one batch of predictions: fewer calls against more memory.
TRIAL_FEATURES_AT_ONCE = 100
# The trial counts as so many real rows with that gap. More trusts it longer. Found by trial.
PRIOR_GAP_ROWS = 30
# Every gap adds this share of the noise variance, so that none is taken to be free.
LEAST_GAP_VARIANCE = 0.03
# The rounds of reweighted least squares. More settle further, and take longer. Found by trial.
REWEIGHTINGS = 6
# Gaps are taken to leave this share of the errors unexplained, which keeps the weights finite.
LEAST_NOISE_SHARE = 1e-4
# The noise variance counts as at least this share of a gap's, so that their ratio stays finite.
LEAST_NOISE_TO_GAP = 1e-20


@dataclass(frozen=True)
class Intervals:
    """All that a predictor needs for its intervals, and the report on the held-out rows."""

    noise: float  # standard deviation on the scale that was smoothed, for a row of average weight
    freedom: float  # of Student's t
    calibration: Calibration
    noise_scale: NoiseScale | None
    gaps: GapVariances | None
    validation: Validation | None


class GapInputs(NamedTuple):
    """What is needed to try the fit on rows with gaps."""

    expansion: Expansion
    x: Floats  # (n, d) the training rows' features, before the expansion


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
        gaps = _gap_variances(training, unseen, expansion, x)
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


def _gap_variances(
    training: TrainingFit, unseen: OutOfSample, expansion: Expansion, x: Floats
) -> GapVariances:
    """What a gap or a new level in each feature adds to the variance. `x` is not yet expanded.

    A trial first measures how far the fit moves when a known value is withheld. Where training
    rows had that gap, their own excess error then outweighs the trial.
    """
    features = x.shape[1]
    categories = list(expansion.codes)
    trial = _GapTrial.of(training.surface, expansion, x)
    missing = trial.mean_squared_moves(list(range(features)), stand_in=np.nan)
    new_level = trial.mean_squared_moves(categories, stand_in=NEW_LEVEL)

    is_gap = np.isnan(x[unseen.rows])
    with_gaps = np.flatnonzero(is_gap.any(axis=0))
    squares = unseen.errors**2
    noise_variance = float(np.mean(squares / (1 + unseen.variances)))
    if len(with_gaps) and noise_variance:
        components = _variance_components(
            terms=np.column_stack([is_gap[:, with_gaps], 1 + unseen.variances]),
            squares=squares / noise_variance,
            priors=missing[with_gaps] / noise_variance,
        )
        missing[with_gaps] = noise_variance * components[:-1]
        noise_variance = noise_variance * components[-1]
        # To be safe, add one standard error: about sqrt(2 / m) of a variance from m rows.
        gap_rows = is_gap[:, with_gaps].sum(axis=0)
        missing[with_gaps] *= 1 + np.sqrt(2 / (2 + gap_rows))

    largest = max(missing.max(), new_level.max())
    noise_variance = max(noise_variance, LEAST_NOISE_TO_GAP * largest) or 1.0
    is_category = np.isin(np.arange(features), categories)
    return GapVariances(
        missing=missing / noise_variance + LEAST_GAP_VARIANCE,
        new_level=np.where(is_category, new_level / noise_variance + LEAST_GAP_VARIANCE, 0.0),
    )


@dataclass(frozen=True)
class _GapTrial:
    """A few training rows, whose values are withheld one feature at a time."""

    surface: Surface
    expansion: Expansion
    rows: Floats  # (t, d)
    fit: Floats  # (t,) with nothing withheld

    @classmethod
    def of(cls, surface: Surface, expansion: Expansion, x: Floats) -> "_GapTrial":
        count = int(np.clip(GAP_TRIAL_VALUES // x.shape[1], LEAST_TRIAL_ROWS, MOST_TRIAL_ROWS))
        rows = x[np.random.default_rng(0).permutation(len(x))[:count]]
        fit = surface.at(expansion(rows)).values
        return cls(surface=surface, expansion=expansion, rows=rows, fit=fit)

    def mean_squared_moves(self, features: list[int], stand_in: float) -> Floats:
        """How far the fit moves when `stand_in` replaces each of these features, (d,)."""
        width = self.rows.shape[1]
        moves = np.zeros(width)
        for start in range(0, len(features), TRIAL_FEATURES_AT_ONCE):
            batch = features[start : start + TRIAL_FEATURES_AT_ONCE]
            altered = np.repeat(self.rows[None], len(batch), axis=0)
            altered[np.arange(len(batch)), :, batch] = stand_in
            fits = self.surface.at(self.expansion(altered.reshape(-1, width))).values
            squares = np.nan_to_num((fits.reshape(len(batch), -1) - self.fit) ** 2)
            # A row that lacked the value already had nothing to withhold.
            known_rows = (~np.isnan(self.rows[:, batch])).sum(axis=0)
            moves[batch] = squares.sum(axis=1) / np.maximum(known_rows, 1)
        return moves


def _variance_components(terms: Floats, squares: Floats, priors: Floats) -> Floats:
    """The c >= 0 for which the expected `squares` are `terms` @ c, by reweighted least squares.

    The last component is the noise's. Each of the others is a gap's, and has a prior value. That
    enters as PRIOR_GAP_ROWS made-up rows with only that gap, whose square is the prior plus noise.
    """
    counts = np.append(np.ones(len(squares)), np.full(len(priors), PRIOR_GAP_ROWS))
    prior_terms = np.column_stack([np.eye(len(priors)), np.ones(len(priors))])
    terms = np.vstack([terms, prior_terms])
    components = np.append(priors, 1.0)
    for _ in range(REWEIGHTINGS):
        # A square's standard deviation is proportional to its mean.
        root_weights = np.sqrt(counts) / (terms @ components + LEAST_NOISE_SHARE)
        observed = np.append(squares, priors + components[-1])
        components, _ = nnls(terms * root_weights[:, None], observed * root_weights)
        components[-1] = max(components[-1], LEAST_NOISE_SHARE)
    return components
