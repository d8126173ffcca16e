"""The training and test rows of each round of cross-validation."""

from dataclasses import dataclass

import numpy as np

from engine.errors import SettingsError
from engine.inputs.sample import LEAST_ROWS
from engine.inputs.settings import CrossValidation
from engine.numerics.arrays import Ints

DEFAULT_REPEATS = 20


def resolve_splits(cv: CrossValidation, rows: int) -> CrossValidation:
    """`cv` with either `folds` or `test_size` set, and `repeats`."""
    if cv.folds is not None and (cv.test_size or cv.train_size):
        raise SettingsError(
            "'cv.folds' sets the sizes of the test and training sets. Give 'folds', or "
            "'test_size' and 'train_size'."
        )
    if cv.folds is not None and not 2 <= cv.folds <= rows:
        raise SettingsError(f"'cv.folds' is {cv.folds}. Choose from 2 to the {rows} rows.")
    folds, test_size = cv.folds, cv.test_size
    if folds is None:
        test_size = test_size or (rows - cv.train_size if cv.train_size else max(rows // 10, 1))
        if test_size < 1 or test_size + (cv.train_size or LEAST_ROWS) > rows:
            raise SettingsError(
                f"'cv.test_size' and 'cv.train_size' do not fit in {rows} rows. Leave at least "
                f"one row to test and {LEAST_ROWS} to train on."
            )
    if cv.type in ("consecutive", "interleaved"):
        if (cv.repeats or 1) > 1:
            raise SettingsError(f"{cv.type} folds are always the same. Remove 'cv.repeats'.")
        if test_size is not None:
            cv = cv.model_copy(update={"train_size": None})
            folds, test_size = max(rows // test_size, 2), None
    repeats = cv.repeats or (1 if folds else DEFAULT_REPEATS)
    resolved = cv.model_copy(update={"folds": folds, "test_size": test_size, "repeats": repeats})
    if Splits(resolved, rows).least_training_rows < LEAST_ROWS:
        raise SettingsError(
            f"With {rows} rows, this 'cv' leaves fewer than {LEAST_ROWS} to train on. Use smaller "
            "test sets or fewer 'repeats', or the criterion 'gcv'."
        )
    return resolved


@dataclass(frozen=True)
class Splits:
    """Each split is made when it is asked for, so that many of them take no memory."""

    cv: CrossValidation  # resolved
    rows: int
    seed: int = 0

    @property
    def count(self) -> int:
        folds = 1 if self.cv.type == "timeseries" else self.cv.folds or 1
        return folds * (self.cv.repeats or 1)

    @property
    def test_size(self) -> int:
        """The size of the largest test set."""
        if self.cv.folds is None:
            return self.cv.test_size or 1
        whole, rest = divmod(self.rows, self.cv.folds)
        return whole + (rest > 0 and self.cv.type != "timeseries")

    @property
    def least_training_rows(self) -> int:
        moved_back = self.count - 1 if self.cv.type == "timeseries" else 0
        return min(self.cv.train_size or self.rows, self.rows - self.test_size - moved_back)

    def split(self, number: int) -> tuple[Ints, Ints]:
        """The training rows and the test rows."""
        order = np.arange(self.rows)
        if self.cv.type == "timeseries":
            start = self.rows - self.test_size - number
            train = order[:start][-(self.cv.train_size or start) :]
            return train, order[start : start + self.test_size]
        repeat, fold = divmod(number, self.cv.folds or 1)
        if self.cv.type == "random":
            order = np.random.default_rng([self.seed, repeat]).permutation(self.rows)
        if self.cv.folds is None:
            return order[self.test_size :][: self.cv.train_size], order[: self.test_size]
        if self.cv.type == "interleaved":
            test = order[fold :: self.cv.folds]
        else:
            test = np.array_split(order, self.cv.folds)[fold]
        return np.delete(np.arange(self.rows), test), test
