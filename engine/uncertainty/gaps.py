"""What a missing value, or a new level, adds to a prediction's variance."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from engine.columns.expansion import Expansion
from engine.inputs.sample import NEW_LEVEL
from engine.numerics.arrays import Floats
from engine.prediction.predictor import GapVariances
from engine.prediction.surface import Surface
from engine.validation.training_fit import OutOfSample, TrainingFit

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


class GapInputs(NamedTuple):
    """What is needed to try the fit on rows with gaps."""

    expansion: Expansion
    x: Floats  # (n, d) the training rows' features, before the expansion


def gap_variances(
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


def tried_gap_variances(training: TrainingFit, gapped: GapInputs) -> GapVariances:
    """By the trial alone, for a fit with a link. Its errors say too little of its variance."""
    trial = _GapTrial.of(training.surface, gapped.expansion, gapped.x)
    missing = trial.mean_squared_moves(list(range(gapped.x.shape[1])), stand_in=np.nan)
    new_level = trial.mean_squared_moves(list(gapped.expansion.codes), stand_in=NEW_LEVEL)
    largest = max(missing.max(), new_level.max())
    noise_variance = max(training.noise**2, LEAST_NOISE_TO_GAP * largest) or 1.0
    return GapVariances(missing=missing / noise_variance, new_level=new_level / noise_variance)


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
