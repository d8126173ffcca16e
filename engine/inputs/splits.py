"""The training and test rows of each round of cross-validation."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from engine.errors import SettingsError
from engine.inputs.sample import LEAST_ROWS, Sample
from engine.inputs.settings import CrossValidation, Scheme
from engine.numerics.arrays import Ints

DEFAULT_REPEATS = 20
MOST_FOLDED_ROWS = 3000


def default_splits(scheme: Scheme, rows: int) -> CrossValidation:
    """Holding out groups or times is a default, so on a large table it must stay cheap."""
    if scheme == "rows":
        return CrossValidation()
    if rows > MOST_FOLDED_ROWS:
        return CrossValidation(test_size=rows // 5, repeats=1)
    return CrossValidation(folds=min(5 if scheme == "groups" else 3, rows))


def resolve_splits(cv: CrossValidation, rows: int, scheme: Scheme = "rows") -> CrossValidation:
    """`cv` with either `folds` or `test_size` set, and `repeats`."""
    if scheme != "rows" and (cv.type != "random" or cv.train_size):
        raise SettingsError(
            f"'{scheme}' decides which rows are held out. Remove 'cv.type' and 'cv.train_size'."
        )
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
    if scheme == "rows" and Splits(resolved, rows).least_training_rows < LEAST_ROWS:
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


class Splitter(Protocol):
    @property
    def count(self) -> int: ...

    def split(self, number: int) -> tuple[Ints, Ints]: ...


def splits_of(cv: CrossValidation, sample: Sample, seed: int) -> Splitter:
    """By the sample's groups or times, if it has any."""
    plain: Splitter = Splits(cv, sample.rows, seed)
    if sample.groups is not None:
        plain = GroupSplits(cv, np.unique(sample.groups, return_inverse=True)[1], seed)
    elif sample.times is not None:
        plain = ForwardSplits(cv, np.unique(sample.times, return_inverse=True)[1])
    return plain if sample.originals is None else _WithoutCopies(plain, sample.originals)


@dataclass(frozen=True)
class GroupSplits:
    """Whole groups are tested."""

    cv: CrossValidation
    groups: Ints  # numbered from 0
    seed: int

    @cached_property
    def _of_groups(self) -> Splits:
        cv, count = self.cv, int(self.groups.max()) + 1
        if cv.folds is not None:
            return Splits(cv.model_copy(update={"folds": min(cv.folds, count)}), count, self.seed)
        tested = np.clip(round((cv.test_size or 1) * count / len(self.groups)), 1, count - 1)
        return Splits(cv.model_copy(update={"test_size": int(tested)}), count, self.seed)

    @property
    def count(self) -> int:
        return self._of_groups.count

    def split(self, number: int) -> tuple[Ints, Ints]:
        tested = np.isin(self.groups, self._of_groups.split(number)[1])
        return np.flatnonzero(~tested), np.flatnonzero(tested)


@dataclass(frozen=True)
class ForwardSplits:
    """Windows of time, the latest first, each predicted from all that came before it.

    K folds share the last third of the rows. No window starts in the first half.
    """

    cv: CrossValidation
    times: Ints  # ranks, with ties

    @cached_property
    def _edges(self) -> Ints:
        rows, windows = len(self.times), self.cv.folds or self.cv.repeats or 1
        size = self.cv.test_size or rows / (3 * windows)
        starts = np.maximum(rows - np.ceil(size * np.arange(1, windows + 1)), rows // 2)
        first_times = np.maximum(np.sort(self.times)[starts.astype(np.intp)], 1)
        return np.unique([*first_times, self.times.max() + 1])[::-1]

    @property
    def count(self) -> int:
        return len(self._edges) - 1

    def split(self, number: int) -> tuple[Ints, Ints]:
        end, start = self._edges[number : number + 2]
        before = self.times < start
        return np.flatnonzero(before), np.flatnonzero(~before & (self.times < end))


@dataclass(frozen=True)
class _WithoutCopies:
    """No copy of a tested row is trained on."""

    splits: Splitter
    originals: Ints

    @property
    def count(self) -> int:
        return self.splits.count

    def split(self, number: int) -> tuple[Ints, Ints]:
        train, test = self.splits.split(number)
        train = train[~np.isin(self.originals[train], self.originals[test])]
        if not len(train):
            raise SettingsError(
                "Every training row of a split is a copy of a tested row. Remove the copies, or "
                "use the criterion 'gcv'."
            )
        return train, test
