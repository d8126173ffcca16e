"""Which family `auto` tries for a target. Held-out rows then have the last word."""

from dataclasses import replace

import numpy as np

from engine.inputs.sample import Sample
from engine.inputs.settings import DEFAULT_TWEEDIE_POWER
from engine.numerics.arrays import Floats, skewness, standard_error_of_sum
from engine.targets.families import (
    GAUSSIAN,
    Binomial,
    Family,
    Tweedie,
    has_two_values,
)
from engine.validation.held_out import HeldOutRows

# With this share of zeros, no transform makes the target's noise anything like normal.
LEAST_ZERO_SHARE = 0.05
# Whole numbers whose mean above 0 is past this are taken for rounded amounts, not for counts.
LARGEST_TYPICAL_COUNT = 100
# The standard errors by which the identity must beat a link. A link never predicts below 0 and
# keeps small means apart, which the squared error hardly sees. Found by trial.
LEAST_GAIN_IN_ERRORS = 1.5
# It must also gain this share of the squared error, which is 2% of the RMSE.
LEAST_GAIN_SHARE = 0.04
# In a series it must gain 25% of the RMSE, since backtests differ by nearly as much by chance.
LEAST_GAIN_SHARE_OF_SERIES = 0.44
# The right scale adds at most this share to what a fit explains.
MOST_SCALE_SHARE = 0.15
# Errors more skewed than an exponential distribution's are worth the time that trying a link takes.
LONG_TAILED_SKEWNESS = 2.0


def likeliest_family(sample: Sample) -> Family:
    """By the target's values alone."""
    y = sample.y
    if not np.ptp(y) or (y.min() < 0 and not has_two_values(y)):
        return GAUSSIAN
    if sample.exposures is not None:
        return log_family(sample) if y.min() >= 0 else GAUSSIAN
    if has_two_values(y):
        return Binomial(low=float(y.min()), high=float(y.max()))
    zero_share = np.mean(y == 0)
    if zero_share >= LEAST_ZERO_SHARE or (zero_share and _are_counts(sample)):
        return log_family(sample)
    return GAUSSIAN


def log_family(sample: Sample) -> Tweedie:
    """The distribution that suits a target which is never negative."""
    if _are_counts(sample):
        return Tweedie(power=1)
    return Tweedie(power=2 if sample.y.min() > 0 else DEFAULT_TWEEDIE_POWER)


def _are_counts(sample: Sample) -> bool:
    y = sample.in_users_units().y
    return sample.holds_counts and bool(y[y > 0].mean() <= LARGEST_TYPICAL_COUNT)


def has_long_tailed_errors(held_out: HeldOutRows, sample: Sample) -> bool:
    """Whether a target that is never negative has a few errors far above all the others."""
    errors = (sample.y[held_out.rows] - held_out.means) / (np.ptp(sample.y) or 1.0)
    if sample.y.min() < 0 or not errors.std():
        return False
    return skewness(errors) > LONG_TAILED_SKEWNESS


def is_mostly_noise(held_out: HeldOutRows, sample: Sample) -> bool:
    """Whether the fit is so near the mean that no other scale could clearly beat it."""
    of_fit = _losses(held_out, sample).sum()
    of_mean = _losses(replace(held_out, means=held_out.training_means), sample).sum()
    gain = of_mean - of_fit
    return bool(-LEAST_GAIN_SHARE * of_fit < gain < LEAST_GAIN_SHARE * of_fit / MOST_SCALE_SHARE)


def beats(rival: HeldOutRows, favourite: HeldOutRows, sample: Sample) -> bool:
    """By the squared error, on the same held-out rows."""
    return bool(_losses(rival, sample).sum() < _losses(favourite, sample).sum())


def clearly_beats(rival: HeldOutRows, favourite: HeldOutRows, sample: Sample) -> bool:
    """By more than chance explains, and by enough to matter."""
    losses = _losses(favourite, sample)
    gains = losses - _losses(rival, sample)
    by_chance = LEAST_GAIN_IN_ERRORS * standard_error_of_sum(gains)
    least_share = LEAST_GAIN_SHARE_OF_SERIES if sample.is_series else LEAST_GAIN_SHARE
    return bool(gains.sum() > max(by_chance, least_share * losses.sum()))


def _losses(held_out: HeldOutRows, sample: Sample) -> Floats:
    """Weighted squared errors, in a unit that keeps their own variance finite."""
    errors = (sample.y[held_out.rows] - held_out.means) / (np.ptp(sample.y) or 1.0)
    return np.asarray(sample.weights[held_out.rows] * errors**2)
