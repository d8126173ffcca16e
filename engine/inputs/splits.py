"""The training and test rows of each round of cross-validation."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from engine.errors import SettingsError
from engine.inputs.sample import LEAST_ROWS, Sample
from engine.inputs.settings import CrossValidation, Scheme
from engine.numerics.arrays import Floats, Ints

# Without folds, the rows are split this many times, as in the R package.
DEFAULT_REPEATS = 20
# Each of those splits tests one row in this many, also as in the R package.
ROWS_PER_TEST_ROW = 10
# A fold keeps each component's values at its test rows, which makes every k quick to score. With
# more test rows than this for each basis function, it saves memory and evaluates them anew.
MOST_KEPT_ROWS_PER_FUNCTION = 4
# A small table's validation tests every row. With more folds, each trains on nearly all rows.
FOLDS = 9
# Up to this many rows, a fit for each fold is cheap. A larger table needs fewer splits to be
# judged as precisely, and each costs more.
MOST_FOLDED_ROWS = 3000
# The single split of such a larger table tests one row in this many.
ROWS_PER_TEST_ROW_WHEN_LARGE = 5
# Folds of whole groups. More would each train on more of the groups, but take more fits.
DEFAULT_GROUP_FOLDS = 5
# Windows of time. More would each look less far ahead, and take more fits.
DEFAULT_TIME_FOLDS = 3
# The windows together test the last row in this many. Earlier ones would have little to train on.
ROWS_PER_FORECAST_ROW = 3


def default_splits(scheme: Scheme, rows: int) -> CrossValidation:
    """The splits for a caller who gave no `cv`.

    With groups or times, a fit cross-validates without being asked to. So on a large table it
    makes only one split, to stay cheap.
    """
    if scheme == "rows":
        return CrossValidation()
    if rows > MOST_FOLDED_ROWS:
        return CrossValidation(test_size=rows // ROWS_PER_TEST_ROW_WHEN_LARGE, repeats=1)
    folds = DEFAULT_GROUP_FOLDS if scheme == "groups" else DEFAULT_TIME_FOLDS
    return CrossValidation(folds=min(folds, rows))


def resolve_splits(cv: CrossValidation, rows: int, scheme: Scheme = "rows") -> CrossValidation:
    """`cv` with `repeats` filled in, and with exactly one of `folds` and `test_size`."""
    _check_splits(cv, rows, scheme)
    folds = cv.folds
    test_size = _test_size(cv, rows) if folds is None else None
    if cv.type in ("consecutive", "interleaved"):
        if (cv.repeats or 1) > 1:
            raise SettingsError(f"{cv.type} folds are always the same. Remove 'cv.repeats'.")
        if test_size is not None:
            # These types always make folds, so take as many as have about that size.
            cv = cv.model_copy(update={"train_size": None})
            folds = max(rows // test_size, 2)
            test_size = None
    repeats = cv.repeats or (1 if folds else DEFAULT_REPEATS)
    resolved = cv.model_copy(update={"folds": folds, "test_size": test_size, "repeats": repeats})
    if scheme == "rows" and Splits(resolved, rows).least_training_rows < LEAST_ROWS:
        raise SettingsError(
            f"With {rows} rows, this 'cv' leaves fewer than {LEAST_ROWS} to train on. Use smaller "
            "test sets or fewer 'repeats', or the criterion 'gcv'."
        )
    return resolved


def _check_splits(cv: CrossValidation, rows: int, scheme: Scheme) -> None:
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


def _test_size(cv: CrossValidation, rows: int) -> int:
    """The rows in each test set, where there are no folds."""
    if cv.test_size:
        test_size = cv.test_size
    elif cv.train_size:
        test_size = rows - cv.train_size
    else:
        test_size = max(rows // ROWS_PER_TEST_ROW, 1)
    if test_size < 1 or test_size + (cv.train_size or LEAST_ROWS) > rows:
        raise SettingsError(
            f"'cv.test_size' and 'cv.train_size' do not fit in {rows} rows. Leave at least "
            f"one row to test and {LEAST_ROWS} to train on."
        )
    return test_size


class Splitter(Protocol):
    """A numbered series of splits of the rows."""

    @property
    def count(self) -> int:
        """How many splits there are."""

    def split(self, number: int) -> tuple[Ints, Ints]:
        """The training rows and the test rows of one split, numbered from 0."""


def splits_of(cv: CrossValidation, sample: Sample, seed: int) -> Splitter:
    """The splits that suit the sample: by its groups or its times, and never across copies."""
    splits: Splitter
    if sample.groups is not None:
        splits = GroupSplits(cv, _ranks(sample.groups), seed)
    elif sample.times is not None:
        splits = ForwardSplits(cv, _ranks(sample.times))
    else:
        splits = Splits(cv, sample.rows, seed)
    return splits if sample.originals is None else _WithoutCopies(splits, sample.originals)


def _ranks(values: Floats | Ints) -> Ints:
    """Each value's place among the distinct values, from 0. Equal values share a rank."""
    _, ranks = np.unique(values, return_inverse=True)
    return ranks


@dataclass(frozen=True)
class Splits:
    """Splits of single rows, of the type that `cv` names.

    Each split is made when it is asked for, so that many of them take no memory.
    """

    cv: CrossValidation  # resolved
    rows: int
    seed: int = 0

    @property
    def count(self) -> int:
        repeats = self.cv.repeats or 1
        if self.cv.type == "timeseries":  # its `folds` only set the size of the test set
            return repeats
        return (self.cv.folds or 1) * repeats

    @property
    def test_size(self) -> int:
        """The size of the largest test set."""
        if self.cv.folds is None:
            return self.cv.test_size or 1
        shortest, left_over = divmod(self.rows, self.cv.folds)
        if left_over and self.cv.type != "timeseries":
            return shortest + 1
        return shortest

    @property
    def least_training_rows(self) -> int:
        """The size of the smallest training set."""
        moved_back = self.count - 1 if self.cv.type == "timeseries" else 0
        return min(self.cv.train_size or self.rows, self.rows - self.test_size - moved_back)

    def split(self, number: int) -> tuple[Ints, Ints]:
        """The training rows and the test rows."""
        if self.cv.type == "timeseries":
            return self._last_rows(moved_back=number)
        repeat, fold = divmod(number, self.cv.folds or 1)
        if self.cv.type == "random":
            order = np.random.default_rng([self.seed, repeat]).permutation(self.rows)
        else:
            order = np.arange(self.rows)
        if self.cv.folds is None:
            test, others = np.split(order, [self.test_size])
            return others[: self.cv.train_size], test
        if self.cv.type == "interleaved":
            test = order[fold :: self.cv.folds]
        else:
            test = np.array_split(order, self.cv.folds)[fold]
        return np.delete(np.arange(self.rows), test), test

    def _last_rows(self, moved_back: int) -> tuple[Ints, Ints]:
        """Tests a window near the end of the rows, and trains on those just before it."""
        order = np.arange(self.rows)
        start = self.rows - self.test_size - moved_back
        train_size = self.cv.train_size or start
        earlier = order[:start]
        return earlier[-train_size:], order[start : start + self.test_size]


@dataclass(frozen=True)
class GroupSplits:
    """Splits that hold out whole groups."""

    cv: CrossValidation
    groups: Ints  # (n,) numbered from 0
    seed: int

    @cached_property
    def _of_groups(self) -> Splits:
        """The splits of the groups themselves, as if each were one row."""
        group_count = int(self.groups.max()) + 1
        if self.cv.folds is not None:
            update = {"folds": min(self.cv.folds, group_count)}
        else:
            # `test_size` counts rows, so test the same share of the groups.
            tested = round((self.cv.test_size or 1) * group_count / len(self.groups))
            update = {"test_size": int(np.clip(tested, 1, group_count - 1))}
        return Splits(self.cv.model_copy(update=update), group_count, self.seed)

    @property
    def count(self) -> int:
        return self._of_groups.count

    def split(self, number: int) -> tuple[Ints, Ints]:
        _, tested_groups = self._of_groups.split(number)
        tested = np.isin(self.groups, tested_groups)
        return np.flatnonzero(~tested), np.flatnonzero(tested)


@dataclass(frozen=True)
class ForwardSplits:
    """Windows of time, the latest first, each predicted from all that came before it.

    K folds share the last third of the rows. No window starts in the first half.
    """

    cv: CrossValidation
    times: Ints  # (n,) ranks, with ties

    @cached_property
    def _edges(self) -> Ints:
        """Descending ranks. Window j runs from edge j + 1 up to, but not including, edge j."""
        rows = len(self.times)
        windows = self.cv.folds or self.cv.repeats or 1
        window_rows = self.cv.test_size or rows / (ROWS_PER_FORECAST_ROW * windows)
        first_rows = rows - np.ceil(window_rows * np.arange(1, windows + 1))
        first_rows = np.maximum(first_rows, rows // 2)
        first_times = np.sort(self.times)[first_rows.astype(np.intp)]
        first_times = np.maximum(first_times, 1)  # the earliest time is always left to train on
        # Windows that start at the same time become one.
        return np.unique([*first_times, self.times.max() + 1])[::-1]

    @property
    def count(self) -> int:
        return len(self._edges) - 1

    def split(self, number: int) -> tuple[Ints, Ints]:
        end, start = self._edges[number : number + 2]
        before = self.times < start
        within = ~before & (self.times < end)
        return np.flatnonzero(before), np.flatnonzero(within)


@dataclass(frozen=True)
class _WithoutCopies:
    """The same splits, less every training row that is a copy of a tested row."""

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
