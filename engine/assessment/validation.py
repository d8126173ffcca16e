"""Predictions of rows that had no part in fitting or tuning what predicted them."""

from dataclasses import dataclass, fields
from math import ceil
from typing import NamedTuple

import numpy as np

from engine.assessment.training_fit import OutOfSample, TrainingFit
from engine.inputs.sample import Sample
from engine.inputs.settings import CrossValidation, ScaleName
from engine.inputs.splits import MOST_FOLDED_ROWS, splits_of
from engine.inputs.target_scale import TargetScale
from engine.numerics.arrays import Floats, Ints

FOLDS, TUNINGS = 9, 3
TINY_ROWS = 60  # below it, no more rows are kept from a tuning than from a fit
LARGE_FOLDS, WANTED_ROWS, MOST_TESTED_ROWS = 8, 1250, 20_000


class Fold(NamedTuple):
    train: Ints
    test: Ints
    tuning: int  # which of the plan's tunings it uses


@dataclass(frozen=True)
class ValidationPlan:
    """Tuning is the costly step, so folds share one that saw none of their test rows."""

    folds: list[Fold]
    tunings: list[Ints]  # the rows of each
    serves_final_fit: bool  # the only tuning saw so many rows that all of them would add nothing

    @classmethod
    def of(cls, sample: Sample, seed: int) -> "ValidationPlan":
        rows, small = sample.rows, sample.rows <= MOST_FOLDED_ROWS
        if sample.times is not None:
            cv, wanted, tunings = CrossValidation(folds=3), 3, 3
            if not small:
                cv, wanted, tunings = CrossValidation(test_size=rows // 12, repeats=2), 2, 1
        elif small:
            cv, wanted = CrossValidation(folds=min(FOLDS, rows)), FOLDS
            tunings = FOLDS if rows < TINY_ROWS else TUNINGS
        else:
            cv = CrossValidation(folds=max(LARGE_FOLDS, rows // MOST_TESTED_ROWS))
            wanted, tunings = ceil(WANTED_ROWS * LARGE_FOLDS / rows), 1
            if sample.groups is not None:  # it is the groups that must be many
                wanted = int(np.clip(ceil(40 * LARGE_FOLDS / (sample.groups.max() + 1)), wanted, 4))
        splits = splits_of(cv, sample, seed)
        count = min(
            wanted, splits.count if small or sample.times is not None else max(splits.count // 2, 1)
        )
        folds = [Fold(*splits.split(number), number % tunings) for number in range(count)]
        trained = np.zeros((min(tunings, count), rows), np.int8)
        for fold in folds:
            trained[fold.tuning, fold.train] += 1
        return cls(folds, [np.flatnonzero(each == each.max()) for each in trained], not small)


@dataclass(frozen=True)
class HeldOutRows:
    """In the user's units, since each fold may have chosen another scale."""

    rows: Ints
    folds: Ints
    means: Floats
    medians: Floats
    baselines: Floats  # the training rows' mean
    variances: Floats
    noises: Floats  # over the target's standard deviation, on that fold's scale

    @classmethod
    def of(cls, training: TrainingFit, sample: Sample, test: Ints, number: int) -> "HeldOutRows":
        fit, _, variances, _ = training.surface.at(sample.x[test], variances=True)
        assert variances is not None
        each, scaled = np.ones(len(test)), training.stopped.spectrum.sample
        # A row out of a compact kernel's reach is predicted by the training mean.
        fit, variances = np.nan_to_num(fit, nan=scaled.mean), np.nan_to_num(variances, nan=1.0)
        return cls(
            rows=test,
            folds=np.full(len(test), number),
            means=training.target.mean(fit),
            medians=fit if training.scale == "identity" else training.target.inverse(fit),
            baselines=training.sample.mean * each,
            variances=variances,
            noises=training.noise / _deviation(sample, training.scale) * each,
        )

    @classmethod
    def joined(cls, parts: list["HeldOutRows"]) -> "HeldOutRows":
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def beside(self, y: Floats) -> Floats:
        """(m, 2): observed and predicted."""
        return np.column_stack([y[self.rows], self.means])

    def like(self, final: TrainingFit) -> OutOfSample:
        """On the final fit's scale, with 1 + variance in units of its noise variance."""
        scale, y = TargetScale(final.scale), final.sample.y
        fit = scale(
            self.medians if final.scale == "identity" else np.maximum(self.medians, y.min() / 2)
        )
        errors, ratios = scale(y[self.rows]) - fit, np.ones(len(fit))
        if final.sample.groups is not None:  # a fit's own variance knows nothing of a new group's
            return OutOfSample(self.rows, fit, errors, np.zeros(len(fit)))
        if final.noise > 0:
            ratios = np.clip(
                self.noises * _deviation(final.sample, final.scale) / final.noise, 1e-3, 1e3
            )
        return OutOfSample(self.rows, fit, errors, ratios**2 * (1 + self.variances) - 1)


def _deviation(sample: Sample, scale: ScaleName) -> float:
    return float(TargetScale(scale)(sample.y).std()) or 1.0
