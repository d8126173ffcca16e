"""What intervals rest on: out-of-sample errors, their scale, and the price of gaps."""

from dataclasses import dataclass, replace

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
from engine.summary import Validation

LEVEL = 0.95
STRETCHES_OF_TIME = 15  # forecast errors are taken to be alike within each
GAP_TRIAL_VALUES = 4000  # rows times features
PRIOR_GAP_ROWS = 30  # what the trial counts for, beside real rows with that gap
LEAST_GAP_VARIANCE = 0.03  # of the noise's
GAP_ROWS_TO_VOUCH = 300  # with fewer, the noise's scale may not shrink what a gap adds
REWEIGHTINGS = 6
LEAST_NOISE_SHARE = 1e-4  # of the errors, that gaps are taken not to explain


@dataclass(frozen=True)
class Intervals:
    noise: float
    freedom: float
    calibration: Calibration
    noise_scale: NoiseScale | None
    gaps: GapVariances | None
    validation: Validation | None


def calibrate(
    training: TrainingFit,
    held_out: HeldOutRows | None,
    precisions: Floats,
    gapped: tuple[Expansion, Floats] | None,
) -> Intervals:
    """`gapped` has the features before their expansion, for a model that must answer gaps."""
    found = training.left_out if held_out is None else held_out.like(training)
    if held_out is None and len(found.rows) < 3:  # the fit interpolates nearly every row
        scaled = training.stopped.spectrum.sample
        found = OutOfSample(np.arange(scaled.rows), scaled.y, scaled.centred, np.zeros(scaled.rows))
    weights, gaps = precisions[found.rows], None
    vouched = found.variances
    if gapped is not None:
        gaps = _gap_variances(training, found, *gapped)
        added = gaps.at(gapped[1][found.rows])
        found = replace(found, variances=found.variances + added)
        if np.count_nonzero(added) >= GAP_ROWS_TO_VOUCH:
            vouched = found.variances
    if held_out is None:
        calibration = Calibration.of(found.errors, found.variances, weights)
        return Intervals(training.noise, max(training.freedom, 1.0), calibration, None, gaps, None)

    # A fold's noise may be below the final fit's, so its `variances` can be negative.
    sample, spreads = training.sample, np.sqrt(1 + found.variances)
    expected = spreads * np.sqrt(1 + (1 / weights - 1) / np.maximum(spreads, 1) ** 2)
    scale, sizes, clusters = None, np.ones(len(spreads)), _clusters(sample, found.rows)
    if training.stopped.problem.settings.smoother == "auto":
        u = predictors(sample.x[found.rows], found.fit, spreads)
        cluster_rows = None if sample.scheme == "rows" else max(len(u) / clusters, 3.0)
        widest = float(np.sqrt(1 + np.quantile(vouched, 0.99)))
        scale, sizes = learn_noise_scale(
            u, sample.features, found.errors / expected, widest, cluster_rows
        )
    scores, freedom = found.errors / sizes / expected, max(clusters - 1.0, 1.0)
    # Quantiles from a few clusters are as unsure as those from a few rows.
    widening = float(np.divide(*stdtrit([freedom, max(len(scores) - 1, 1)], (1 + LEVEL) / 2)))
    calibration = Calibration.of_scores(
        widening * found.errors / sizes / spreads, widening * scores
    )
    report = _validation(sample, held_out, _coverage(scores, widening, held_out))
    return Intervals(float(np.sqrt(np.mean(scores**2))), freedom, calibration, scale, gaps, report)


def _clusters(sample: Sample, rows: Ints) -> int:
    """How many of these rows' errors are independent."""
    if sample.groups is not None:
        return len(np.unique(sample.groups[rows]))
    return len(rows) if sample.times is None else min(len(rows), STRETCHES_OF_TIME)


def _coverage(scores: Floats, widening: float, held_out: HeldOutRows) -> float:
    """Each fold against the quantiles of the others; a lone fold is split in two."""
    parts = held_out.folds if held_out.folds.any() else 2 * np.arange(len(scores)) // len(scores)
    inside = np.zeros(len(scores), dtype=bool)
    for part in np.unique(parts):
        own, others = scores[parts == part], widening * scores[parts != part]
        if len(others):
            calibration = Calibration.of_scores(others, others)
            below, above = calibration.offsets(LEVEL, np.zeros(1), np.ones(1))
            inside[parts == part] = (own >= min(below[0], 0)) & (own <= max(above[0], 0))
    return float(inside.mean())


def _validation(sample: Sample, held_out: HeldOutRows, coverage: float) -> Validation:
    y, counted = sample.y[held_out.rows], sample.weights[held_out.rows]
    errors = y - held_out.means
    squared = float(np.average(errors**2, weights=counted))
    variance = float(np.average((y - np.average(y, weights=counted)) ** 2, weights=counted))
    return Validation(
        scheme=sample.scheme,
        rows=len(y),
        rmse=squared**0.5,
        mae=float(np.average(np.abs(errors), weights=counted)),
        r_squared=1 - squared / variance if np.ptp(y) else None,
        coverage=coverage,
    )


def _gap_variances(
    training: TrainingFit, found: OutOfSample, expansion: Expansion, x: Floats
) -> GapVariances:
    """By trial: how far the fit moves when a known value is withheld. Where training rows had
    that gap, their own excess error outweighs the trial."""
    count = x.shape[1]
    shuffled = np.random.default_rng(0).permutation(len(x))
    rows = x[shuffled[: int(np.clip(GAP_TRIAL_VALUES // count, 8, 200))]]
    known = training.surface.at(expansion(rows)).values

    def moved(columns: list[int], stand_in: float) -> Floats:
        changes = np.zeros(count)
        for start in range(0, len(columns), 100):
            some = columns[start : start + 100]
            trials = np.repeat(rows[None], len(some), axis=0)
            trials[np.arange(len(some)), :, some] = stand_in
            fits = training.surface.at(expansion(trials.reshape(-1, count))).values
            squares = np.nan_to_num((fits.reshape(len(some), -1) - known) ** 2)
            changes[some] = squares.sum(axis=1) / np.maximum(
                (~np.isnan(rows[:, some])).sum(axis=0), 1
            )
        return changes

    missing, new_level = moved(list(range(count)), np.nan), moved(list(expansion.codes), NEW_LEVEL)
    is_gap, squares = np.isnan(x[found.rows]), found.errors**2
    noise = float(np.mean(squares / (1 + found.variances)))
    if len(seen := np.flatnonzero(is_gap.any(axis=0))) and noise:
        terms = np.column_stack([is_gap[:, seen], 1 + found.variances])
        shares = _variance_components(terms, squares / noise, missing[seen] / noise)
        missing[seen], noise = noise * shares[:-1], noise * shares[-1]
        missing[seen] *= 1 + np.sqrt(
            2 / (2 + is_gap[:, seen].sum(axis=0))
        )  # one standard error more
    noise = max(noise, 1e-20 * max(missing.max(), new_level.max())) or 1.0
    is_category = np.isin(np.arange(count), list(expansion.codes))
    return GapVariances(
        missing / noise + LEAST_GAP_VARIANCE, (new_level / noise + LEAST_GAP_VARIANCE) * is_category
    )


def _variance_components(terms: Floats, squares: Floats, priors: Floats) -> Floats:
    """The c >= 0 for which E squares = terms c, by reweighted least squares.

    All but the last have a prior value, which counts as so many rows.
    """
    counts = np.append(np.ones(len(squares)), np.full(len(priors), PRIOR_GAP_ROWS))
    terms = np.vstack([terms, np.column_stack([np.eye(len(priors)), np.ones(len(priors))])])
    found = np.append(priors, 1.0)
    for _ in range(REWEIGHTINGS):
        roots = np.sqrt(counts) / (terms @ found + LEAST_NOISE_SHARE)
        found = nnls(terms * roots[:, None], np.append(squares, priors + found[-1]) * roots)[0]
        found[-1] = max(found[-1], LEAST_NOISE_SHARE)
    return found
