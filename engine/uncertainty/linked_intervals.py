"""What the intervals of a fit with a link rest on.

The mean's interval needs only the fit's variance. A new observation is described in two parts:
the chance that it is above 0, and the errors of those that are, on the link's scale.
"""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from engine.inputs.sample import Sample
from engine.numerics.arrays import Bools, Floats
from engine.prediction.scatter import Outcomes, Rows, Scatter, Zeros
from engine.targets.families import has_two_values
from engine.uncertainty.gaps import GapInputs, tried_gap_variances
from engine.uncertainty.intervals import LEVEL, Intervals, learn_errors
from engine.validation.held_out import HeldOutRows
from engine.validation.scores import validation_of
from engine.validation.training_fit import LinkedFit, OutOfSample

# Newton's steps for the chance of a zero. Its four terms settle in fewer.
NEWTON_STEPS = 15
# The ridge on those terms, beside information of up to a quarter for each row. It keeps them
# finite where zeros and the rest do not overlap.
RIDGE = 0.1
# No step moves a row's log odds by more than this, since a full one can overshoot.
LONGEST_STEP = 4.0


def calibrate_linked(
    training: LinkedFit, held_out: HeldOutRows, *, precisions: Floats, gapped: GapInputs | None
) -> Intervals:
    """`precisions` are the training rows' weights, exposure included."""
    sample = training.sample
    tested = sample.take(held_out.rows)
    weights = precisions[held_out.rows]
    # A fit's own variance knows nothing of a new group's.
    variances = held_out.variances if sample.groups is None else np.zeros(tested.rows)
    gaps = None
    if gapped is not None:
        gaps = tried_gap_variances(training, gapped)
        variances = variances + gaps.at(gapped.x[held_out.rows])

    is_share = training.family.name == "binomial"
    outcomes = Outcomes(
        is_whole=int(sample.holds_counts and not is_share),
        is_binary=int(is_share and has_two_values(sample.y)),
        is_linked=1,
    )
    zeros = None
    if not is_share and sample.y.min() == 0:
        zeros = _learn_zeros(held_out.fits, weights, is_above=tested.y > 0)
    unseen = _errors(
        training, held_out, replace(tested, weights=weights), variances, zeros, outcomes
    )
    errors = learn_errors(
        sample,
        unseen,
        weights=precisions[unseen.rows] if zeros is None else np.ones(len(unseen.rows)),
        trusted_variances=unseen.variances,
        is_adaptive=not outcomes.is_binary,
    )

    scatter = Scatter(
        target=training.target,
        freedom=errors.freedom,
        calibration=errors.calibration,
        shapes=errors.shapes,
        zeros=zeros,
        outcomes=outcomes,
    )
    multipliers = np.ones(tested.rows)
    if errors.noise_scale is not None:
        spreads = np.sqrt(1 + variances)
        multipliers = errors.noise_scale.multipliers(tested.x, held_out.fits, spreads)
    rows = Rows(
        columns=tested.x,
        fit=held_out.fits,
        variances=variances,
        multipliers=multipliers,
        unknown=np.zeros(tested.rows),
        weights=weights,
        exposures=tested.amounts(np.ones(tested.rows)),
    )
    is_covered = _are_covered(scatter, rows, tested, held_out.means)
    return Intervals(
        noise=training.noise,
        freedom=errors.freedom,
        calibration=errors.calibration,
        noise_scale=errors.noise_scale,
        gaps=gaps,
        validation=validation_of(sample, held_out.predicted, training.family, is_covered),
        shapes=errors.shapes,
        zeros=zeros,
        outcomes=outcomes,
    )


def _learn_zeros(fit: Floats, weights: Floats, *, is_above: Bools) -> Zeros:
    predictors = np.column_stack([fit, np.log(weights)])
    zeros = Zeros(
        lows=predictors.min(axis=0), highs=predictors.max(axis=0), coefficients=np.zeros(4)
    )
    terms = zeros.terms(fit, weights)
    coefficients = np.zeros(terms.shape[1])
    for _ in range(NEWTON_STEPS):
        chances = expit(terms @ coefficients)
        information = terms.T * (chances * (1 - chances)) @ terms + RIDGE * np.eye(
            len(coefficients)
        )
        step = np.linalg.solve(information, (is_above - chances) @ terms - RIDGE * coefficients)
        coefficients += step / max(np.abs(terms @ step).max() / LONGEST_STEP, 1)
    return replace(zeros, coefficients=coefficients)


def _errors(
    training: LinkedFit,
    held_out: HeldOutRows,
    tested: Sample,
    variances: Floats,
    zeros: Zeros | None,
    outcomes: Outcomes,
) -> OutOfSample:
    """The errors on the link's scale, of the held-out rows that have one there."""
    y = tested.y
    if outcomes.is_whole:
        # A count stands for the amounts that round to it, so its quantiles can fall between rows.
        blur = np.random.default_rng(0).uniform(-0.5, 0.5, len(y))
        y = y + blur / tested.amounts(np.ones(len(y)))
    kept = np.ones(len(y), dtype=bool)
    if zeros is not None:
        kept = tested.y > 0
        y = y * zeros.chances(held_out.fits, tested.weights)
    if not kept.any():  # nothing is known of the amounts, so each is taken to be its mean
        first = slice(1)
        return OutOfSample(held_out.rows[first], held_out.fits[first], np.zeros(1), np.zeros(1))
    return OutOfSample(
        rows=held_out.rows[kept],
        fit=held_out.fits[kept],
        errors=training.scale.transform(y[kept]) - held_out.fits[kept],
        variances=variances[kept],
    )


def _are_covered(scatter: Scatter, rows: Rows, tested: Sample, means: Floats) -> Bools:
    lower, upper = scatter.interval(rows, LEVEL)
    y = tested.in_users_units().y
    means = tested.amounts(means)
    return (y >= np.minimum(lower, means)) & (y <= np.maximum(upper, means))
