"""Held-out error against k. Each split is decomposed once and then serves every k."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from engine.errors import DataError
from engine.inputs.sample import Sample
from engine.inputs.settings import Loss
from engine.inputs.splits import Splitter
from engine.numerics.arrays import Floats, Ints
from engine.numerics.parallel import ordered_map, row_blocks
from engine.numerics.progress import SILENT, Progress
from engine.pilots.basis import Basis, Coordinates
from engine.solvers.spectrum import Spectrum, gains
from engine.stopping.criteria import Score

# Larger splits are decomposed one at a time, each on all threads, to bound memory.
MOST_ROWS_SIDE_BY_SIDE = 1200


@dataclass(frozen=True)
class _Fold:
    """What is kept of one split: its fit at the test rows, as a function of the gains."""

    test: Ints
    mean: float
    eigenvalues: Floats
    weighted_transform: Floats  # gains -> the basis's coefficients or, without one, predictions
    basis: Basis | None
    embedding: Coordinates

    @classmethod
    def of(cls, spectrum: Spectrum, sample: Sample, test: Ints) -> "_Fold":
        weighted = spectrum.transform * spectrum.coordinates
        embedding = spectrum.pilot.embedding
        fold = cls(
            test, spectrum.sample.mean, spectrum.eigenvalues, weighted, spectrum.basis, embedding
        )
        if len(test) > 4 * spectrum.basis.size:
            return fold
        # A row out of a compact kernel's reach is predicted by the training mean.
        at_test = np.nan_to_num(spectrum.design(sample.x[test]).times(weighted))
        return replace(fold, weighted_transform=at_test, basis=None)

    def total_loss(self, sample: Sample, loss: Loss, ks: Ints) -> Floats:
        combined = self.weighted_transform @ gains(self.eigenvalues, ks).T

        def block(part: slice) -> Floats:
            rows = self.test[part]
            if self.basis is None:
                predicted = combined[part]
            else:
                design = self.basis.at(self.embedding(sample.x[rows]))
                predicted = np.nan_to_num(design.times(combined))
            errors = np.abs((sample.y[rows] - self.mean)[:, None] - predicted)
            if loss == "mape":
                errors /= np.abs(sample.y[rows, None])
            with np.errstate(over="ignore"):
                total: Floats = sample.weights[rows] @ (errors**2 if loss == "rmse" else errors)
            return total

        blocks = row_blocks(len(self.test), len(self.eigenvalues), 512)
        total: Floats = np.sum(list(ordered_map(block, blocks)), axis=0)
        return total


@dataclass(frozen=True)
class HeldOut:
    sample: Sample
    folds: list[_Fold]

    @classmethod
    def of(
        cls,
        sample: Sample,
        splits: Splitter,
        decompose: Callable[[Sample, Progress], Spectrum],
        progress: Progress,
    ) -> "HeldOut":
        side_by_side = sample.rows <= MOST_ROWS_SIDE_BY_SIDE

        def fold(number: int) -> _Fold:
            train, test = splits.split(number)
            stretch = number / splits.count, (number + 1) / splits.count
            part = SILENT if side_by_side else progress.part(*stretch)
            return _Fold.of(decompose(sample.take(train), part), sample, test)

        numbers = range(splits.count)
        return cls(sample, list(ordered_map(fold, numbers, progress, parallel=side_by_side)))

    def score(self, loss: Loss) -> Score:
        """The loss pooled over all test rows, weighted as the rows are."""
        weight = sum(float(self.sample.weights[fold.test].sum()) for fold in self.folds)

        def pooled(ks: Ints) -> Floats:
            totals = np.sum([fold.total_loss(self.sample, loss, ks) for fold in self.folds], axis=0)
            mean: Floats = np.nan_to_num(totals / weight, nan=np.inf, posinf=np.inf)
            return np.sqrt(mean) if loss == "rmse" else mean

        return pooled


def require_nonzero_target(sample: Sample) -> None:
    if zeros := int((sample.y == 0).sum()):
        raise DataError(
            "zero_target",
            f"The criterion mape divides by the target, which is 0 in {zeros} rows. Use mae.",
        )
