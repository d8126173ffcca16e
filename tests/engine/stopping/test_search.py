import numpy as np
import pytest

from engine import CrossValidation, SettingsError
from engine.inputs.splits import Splits, resolve_splits
from engine.stopping.search import Bounds, best_k
from tests.support.data import example, friedman
from tests.support.fits import fit, warning_codes

X, Y, _ = example("ozone")


def test_the_deeper_of_two_dips_wins_though_the_grid_favours_the_other():
    def score(ks):
        logs = np.log(ks)
        return np.minimum((logs - 3) ** 2, 300 * (logs - np.log(54321)) ** 2 - 0.01)

    assert best_k(score, Bounds(1, 10**6, "max_iterations")) == 54321


@pytest.mark.parametrize("criterion", ["gcv", "aic", "aicc", "bic", "gmdl", "rmse"])
@pytest.mark.parametrize("seed", range(3))
def test_the_fast_search_finds_what_the_exhaustive_one_does(criterion, seed):
    x, y, _ = friedman(80, seed)
    asked = {"df": 1.1, "criterion": criterion, "max_iterations": 20_000}
    fast, full = (fit(x, y, search=s, **asked).summary for s in ("optimize", "exhaustive"))
    assert fast.iterations == full.iterations


@pytest.mark.parametrize(
    ("bound", "k"),
    [({"max_iterations": 10}, 10), ({"min_iterations": 500}, 500), ({"max_df": 11.4}, 20)],
)
def test_a_k_at_a_bound_is_warned_of(bound, k):
    model = fit(X, Y, df=1.1, **bound)
    assert model.summary.iterations == k
    assert warning_codes(model) == ["iterations_at_bound"]
    assert "'auto'" in model.summary.warnings[0].message


def test_an_ordinary_fit_has_no_warning():
    assert fit(X, Y, df=1.1).summary.warnings == []


def test_a_fixed_k_past_divergence_is_refused():
    with pytest.raises(SettingsError, match="diverged"):
        fit(X, Y, kernel="uniform", iterations=100_000)


def splits(rows, seed=0, **cv):
    made = Splits(resolve_splits(CrossValidation(**cv), rows), rows, seed)
    return [[part.tolist() for part in made.split(number)] for number in range(made.count)]


def test_consecutive_folds_put_the_longer_ones_first():
    assert [test for _, test in splits(8, folds=3, type="consecutive")] == [
        [0, 1, 2],
        [3, 4, 5],
        [6, 7],
    ]


def test_a_time_series_trains_only_on_the_past():
    assert splits(7, test_size=2, repeats=2, type="timeseries") == [
        [[0, 1, 2, 3, 4], [5, 6]],
        [[0, 1, 2, 3], [4, 5]],
    ]
    assert splits(7, folds=3, type="timeseries") == [[[0, 1, 2, 3, 4], [5, 6]]]


def test_random_splits_follow_the_seed():
    made = splits(50)
    assert [(len(train), len(test), len({*train, *test})) for train, test in made] == [
        (45, 5, 50)
    ] * 20
    assert made == splits(50) != splits(50, seed=1)


def test_random_folds_test_every_row_once_in_each_repeat():
    tested = [row for _, test in splits(10, folds=3, repeats=2) for row in test]
    assert sorted(tested) == sorted([*range(10)] * 2)
