"""Partial dependence (Friedman, 2001): the mean prediction with some columns held at set values."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from engine.explanations.background import (
    BACKGROUND_ROWS,
    VALUES_AT_ONCE,
    Background,
    mean_of_finite,
)
from engine.numerics.arrays import Floats, Ints

# The conventional level, for the band around a curve.
LEVEL = 0.95
# A row counts as at least so many values of a batch, since its basis is wider than its columns.
LEAST_VALUES_A_ROW = 500
# With fewer rows, a control variate's slope is too unsure to estimate, and is taken as 1.
LEAST_ROWS_FOR_SLOPE = 9
# The delta method's step, relative to the noise: short enough to be nearly a derivative, and long
# enough to survive rounding. A fit without noise takes the second, in the surface's units.
RELATIVE_STEP = 1e-3
NOISELESS_STEP = 1e-9


@dataclass(frozen=True)
class Slice:
    """The first `rows` of the background, with `columns` set to each row of `values` in turn."""

    columns: Ints  # (c,) of the surface
    values: Floats  # (g, c)
    rows: int


class MeanCurve(NamedTuple):
    """A slice's partial dependence, at each of its g values."""

    means: Floats
    sampling_errors: Floats  # the standard errors that come of averaging over only some rows


def _batches(background: Background, slices: Sequence[Slice]) -> Iterator[tuple[Floats, Ints]]:
    """The slices' rows in order, a bounded number at a time, and where each value's rows end."""
    values_a_row = max(background.predictor.surface.embedding.dimensions, LEAST_VALUES_A_ROW)
    blocks: list[Floats] = []
    batch_rows = 0
    for one_slice in slices:
        for values in one_slice.values:
            block = background.columns[: one_slice.rows].copy()
            block[:, one_slice.columns] = values
            blocks.append(block)
            batch_rows += len(block)
            if batch_rows * values_a_row > VALUES_AT_ONCE:
                yield _joined(blocks)
                blocks = []
                batch_rows = 0
    if blocks:
        yield _joined(blocks)


def _joined(blocks: list[Floats]) -> tuple[Floats, Ints]:
    return np.concatenate(blocks), np.cumsum([len(block) for block in blocks])


def predictions(background: Background, slices: Sequence[Slice]) -> list[Floats]:
    """For each slice, the prediction at each of its values and rows, (g, rows)."""
    predictor = background.predictor
    fits = [predictor.surface.at(rows).values for rows, _ in _batches(background, slices)]
    means = predictor.target.mean(np.concatenate(fits))
    ends = np.cumsum([len(one_slice.values) * one_slice.rows for one_slice in slices])
    return [
        part.reshape(-1, one_slice.rows)
        for one_slice, part in zip(slices, np.split(means, ends[:-1]), strict=True)
    ]


def mean_curve(background: Background, predicted: Floats, *, is_exact: bool) -> MeanCurve:
    """Averages a slice's predictions, (g, rows), over its rows.

    The average `is_exact` if the slice sets every column, so that the rows do not matter.
    Otherwise the rows' unaltered predictions serve as a control variate: their mean over the whole
    background is known, so the luck of using only these rows can be taken off.
    """
    rows = predicted.shape[1]
    unaltered = background.fitted[:rows]
    means = mean_of_finite(predicted)
    if is_exact or not np.isfinite(unaltered).all():
        return MeanCurve(means, np.zeros(len(means)))
    control = unaltered - unaltered.mean()
    scatter = np.nan_to_num(predicted - means[:, None])
    slopes = np.ones(len(means))
    if rows >= LEAST_ROWS_FOR_SLOPE:
        slopes = np.clip(scatter @ control / (control @ control or 1.0), 0, 1)
    means = means + slopes * (background.fitted.mean() - unaltered.mean())
    variances = (scatter - np.outer(slopes, control)).var(axis=1)
    unsampled_share = max(1 - rows / _training_rows(background), 0)
    return MeanCurve(means, np.sqrt(variances * unsampled_share / rows))


def _training_rows(background: Background) -> float:
    """Roughly. A predictor does not store their number, so its residual df stand in for it."""
    stored = len(background.x)
    if stored < BACKGROUND_ROWS:
        return stored  # they are all there
    return max(background.predictor.freedom, stored)


def standard_errors(background: Background, slices: Sequence[Slice]) -> list[Floats]:
    """For each slice, (g,): the fit's own error in each mean, by the delta method.

    That method treats a mean in the user's units as a weighted sum of the fit at its rows.
    """
    predictor = background.predictor
    surface = predictor.surface
    errors = []
    for rows, ends in _batches(background, slices):
        sizes = np.diff(ends, prepend=0)
        starts = ends - sizes
        fit = np.nan_to_num(surface.at(rows).values, nan=surface.mean)
        # `target.slope` will not do: it is 0 where the fit is held at a limit, yet no surer.
        step = np.full(len(fit), RELATIVE_STEP * predictor.noise or NOISELESS_STEP)
        weights = predictor.target.deviation(fit, step) / step / np.repeat(sizes, sizes)
        unknown = np.zeros(len(fit))
        if predictor.support is not None:
            unknown = predictor.unknown_in(fit, predictor.support.excess(rows)) * weights
        if predictor.noise_scale is not None:
            multipliers = predictor.noise_scale.multipliers(rows, fit, np.ones(len(fit)))
            weights = weights * predictor.mean_multipliers(multipliers)
        variances = surface.variance.of_sums(surface.basis, surface.embedding(rows), weights, ends)
        # The rows of a mean share a monotone curve's error, so it adds up and does not cancel.
        variances += (
            np.add.reduceat(weights * np.sqrt(surface.monotone.variances(rows)), starts) ** 2
        )
        from_noise = predictor.noise * np.sqrt(variances)
        from_distance = np.add.reduceat(unknown, starts)
        errors.append(np.hypot(from_noise, from_distance))
    slice_ends = np.cumsum([len(one_slice.values) for one_slice in slices])
    return np.split(np.concatenate(errors), slice_ends[:-1])


def band_multiple(background: Background) -> float:
    """How many standard errors a band reaches on either side of its curve."""
    return float(-stdtrit(background.predictor.freedom, (1 - LEVEL) / 2))
