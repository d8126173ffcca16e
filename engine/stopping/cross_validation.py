"""Held-out error against k. Each split is decomposed once and then serves every k."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from engine.errors import DataError
from engine.inputs.sample import Sample
from engine.inputs.settings import Loss
from engine.inputs.splits import MOST_KEPT_ROWS_PER_FUNCTION, Splitter
from engine.numerics.arrays import Floats, Ints
from engine.numerics.parallel import ordered_map, row_blocks
from engine.numerics.progress import SILENT, Progress
from engine.pilots.basis import Basis, Coordinates
from engine.solvers.spectrum import Spectrum, gains
from engine.stopping.criteria import Score

# Larger splits are decomposed one at a time, each on all threads, to bound memory.
MOST_ROWS_SIDE_BY_SIDE = 1200
# Test rows are scored in blocks. Smaller ones would fit the cache better, but take more calls.
LEAST_BLOCK_ROWS = 512


@dataclass(frozen=True)
class _Fold:
    """What is kept of one split: its fit at the test rows, as a function of the gains.

    `from_gains` times the gains of one k gives that fit's coefficients in `basis`. Where `basis` is
    None, the product is already the centred fit at the test rows.
    """

    test: Ints
    mean: float  # of the training rows' target
    eigenvalues: Floats  # (m,)
    from_gains: Floats  # (basis.size, m), or (test rows, m)
    basis: Basis | None
    embedding: Coordinates

    @classmethod
    def of(cls, spectrum: Spectrum, sample: Sample, test: Ints) -> "_Fold":
        to_coefficients = spectrum.transform * spectrum.coordinates
        fold = cls(
            test=test,
            mean=spectrum.sample.mean,
            eigenvalues=spectrum.eigenvalues,
            from_gains=to_coefficients,
            basis=spectrum.basis,
            embedding=spectrum.embedding,
        )
        if len(test) > MOST_KEPT_ROWS_PER_FUNCTION * spectrum.basis.size:
            return fold
        # A row out of a compact kernel's reach is predicted by the training mean.
        to_predictions = np.nan_to_num(spectrum.design(sample.x[test]).times(to_coefficients))
        return replace(fold, from_gains=to_predictions, basis=None)

    def total_loss(self, sample: Sample, loss: Loss, ks: Ints) -> Floats:
        """The weighted sum of the test rows' losses, for each k."""
        fit_by_k = self.from_gains @ gains(self.eigenvalues, ks).T

        def block_loss(block: slice) -> Floats:
            rows = self.test[block]
            if self.basis is None:
                predicted = fit_by_k[block]
            else:
                design = self.basis.at(self.embedding(sample.x[rows]))
                predicted = np.nan_to_num(design.times(fit_by_k))
            errors = np.abs((sample.y[rows] - self.mean)[:, None] - predicted)
            if loss == "mape":
                errors /= np.abs(sample.y[rows, None])
            with np.errstate(over="ignore"):
                total: Floats = sample.weights[rows] @ (errors**2 if loss == "rmse" else errors)
            return total

        blocks = row_blocks(len(self.test), len(self.eigenvalues), LEAST_BLOCK_ROWS)
        total: Floats = np.sum(list(ordered_map(block_loss, blocks)), axis=0)
        return total


@dataclass(frozen=True)
class DecomposedSplits:
    """The decomposed splits of a cross-validation, which give any loss at any k."""

    sample: Sample
    folds: list[_Fold]

    @classmethod
    def of(
        cls,
        sample: Sample,
        splits: Splitter,
        decompose: Callable[[Sample, Progress], Spectrum],
        progress: Progress,
    ) -> "DecomposedSplits":
        """Calls `decompose` once on the training rows of each split."""
        side_by_side = sample.rows <= MOST_ROWS_SIDE_BY_SIDE

        def make_fold(number: int) -> _Fold:
            train, test = splits.split(number)
            if side_by_side:
                fold_progress = SILENT
            else:
                fold_progress = progress.part(number / splits.count, (number + 1) / splits.count)
            return _Fold.of(decompose(sample.take(train), fold_progress), sample, test)

        folds = ordered_map(make_fold, range(splits.count), progress, parallel=side_by_side)
        return cls(sample, list(folds))

    def score(self, loss: Loss) -> Score:
        """The loss pooled over all test rows, weighted as the rows are."""
        total_weight = sum(float(self.sample.weights[fold.test].sum()) for fold in self.folds)

        def pooled(ks: Ints) -> Floats:
            totals = np.sum([fold.total_loss(self.sample, loss, ks) for fold in self.folds], axis=0)
            mean: Floats = np.nan_to_num(totals / total_weight, nan=np.inf, posinf=np.inf)
            return np.sqrt(mean) if loss == "rmse" else mean

        return pooled


def require_nonzero_target(sample: Sample) -> None:
    """Refuses a target that the criterion mape could not divide by."""
    if zeros := int((sample.y == 0).sum()):
        raise DataError(
            "zero_target",
            f"The criterion mape divides by the target, which is 0 in {zeros} rows. Use mae.",
        )
