"""Partial dependence (Friedman, 2001): the mean prediction with some columns held at set values."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from engine.assessment.background import BACKGROUND_ROWS, Background, mean_of_finite
from engine.numerics.arrays import Floats, Ints

LEVEL = 0.95
CELLS_AT_ONCE = 2**22


@dataclass(frozen=True)
class Slice:
    """The first `rows` of the background, with `columns` set to each row of `values` in turn."""

    columns: Ints  # (c,) of the surface
    values: Floats  # (g, c)
    rows: int


def _batches(background: Background, slices: Sequence[Slice]) -> Iterator[tuple[Floats, Ints]]:
    """The slices' rows in order, a bounded number at a time, and where each value's rows end."""
    width = max(background.predictor.surface.embedding.dimensions, 500)
    blocks: list[Floats] = []
    size = 0
    for each in slices:
        for values in each.values:
            blocks.append(block := background.columns[: each.rows].copy())
            block[:, each.columns] = values
            if (size := size + len(block)) * width > CELLS_AT_ONCE:
                yield np.concatenate(blocks), np.cumsum(list(map(len, blocks)))
                blocks, size = [], 0
    if blocks:
        yield np.concatenate(blocks), np.cumsum(list(map(len, blocks)))


def predictions(background: Background, slices: Sequence[Slice]) -> list[Floats]:
    """For each slice, (g, rows)."""
    predictor = background.predictor
    fits = [predictor.surface.at(rows).values for rows, _ in _batches(background, slices)]
    means = predictor.target.mean(np.concatenate(fits))
    ends = np.cumsum([len(each.values) * each.rows for each in slices])
    return [
        part.reshape(-1, each.rows)
        for each, part in zip(slices, np.split(means, ends[:-1]), strict=True)
    ]


def curve(background: Background, predicted: Floats, *, is_exact: bool) -> tuple[Floats, Floats]:
    """The mean of a slice's predictions, and its standard error from using only these rows.

    It `is_exact` if the slice sets every column, so that the rows do not matter.
    """
    rows, own = predicted.shape[1], background.fitted[: predicted.shape[1]]
    means = mean_of_finite(predicted)
    if is_exact or not np.isfinite(own).all():
        return means, np.zeros(len(means))
    # The rows' own predictions are a control variate, whose mean over all rows is known.
    centred, scatter = own - own.mean(), np.nan_to_num(predicted - means[:, None])
    slopes = np.ones(len(means))
    if rows > 8:
        slopes = np.clip(scatter @ centred / (centred @ centred or 1.0), 0, 1)
    means = means + slopes * (background.fitted.mean() - own.mean())
    everything = (
        len(background.x) if len(background.x) < BACKGROUND_ROWS else background.predictor.freedom
    )
    unsampled = max(1 - rows / max(everything, len(background.x)), 0)
    return means, np.sqrt((scatter - np.outer(slopes, centred)).var(axis=1) * unsampled / rows)


def standard_errors(background: Background, slices: Sequence[Slice]) -> list[Floats]:
    """For each slice, (g,): the fit's own error in each mean, by the delta method."""
    predictor, surface, found = background.predictor, background.predictor.surface, []
    for rows, ends in _batches(background, slices):
        sizes, starts = np.diff(ends, prepend=0), np.r_[0, ends[:-1]]
        fit = np.nan_to_num(surface.at(rows).values, nan=surface.mean)
        # Not the slope, which is 0 where the fit is held at a limit that makes it no surer.
        step = np.full(len(fit), 1e-3 * predictor.noise or 1e-9)
        weights = predictor.target.deviation(fit, step) / step / np.repeat(sizes, sizes)
        unknown = np.zeros(len(fit))
        if predictor.support is not None:
            unknown = predictor.unknown_in(fit, predictor.support.excess(rows)) * weights
        if predictor.noise_scale is not None:
            weights = weights * predictor.noise_scale.multipliers(rows, fit, np.ones(len(fit)))
        variances = surface.variance.of_sums(surface.basis, surface.embedding(rows), weights, ends)
        found.append(
            np.hypot(predictor.noise * np.sqrt(variances), np.add.reduceat(unknown, starts))
        )
    return np.split(np.concatenate(found), np.cumsum([len(each.values) for each in slices])[:-1])


def band_multiple(background: Background) -> float:
    return float(-stdtrit(background.predictor.freedom, (1 - LEVEL) / 2))
