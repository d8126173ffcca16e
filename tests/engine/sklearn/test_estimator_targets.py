"""The estimator's warnings, and its yes/no targets, counts and quantiles."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from sklearn.model_selection import cross_val_score

from engine import FitWarning, IBRRegressor, Settings, fit

ROWS = 200
RNG = np.random.default_rng(0)
X = RNG.random((ROWS, 2))
Y = np.sin(3 * X[:, 0]) + X[:, 1] + RNG.normal(0, 0.2, ROWS)
YES = RNG.random(ROWS) < X[:, 0]
EXPOSURE = RNG.uniform(0.2, 3, ROWS)
COUNTS = RNG.poisson(EXPOSURE * np.exp(2 * X[:, 0]))
WITH_A_TYPO = np.where(np.arange(ROWS) == 17, 5000, Y)


@pytest.mark.parametrize(
    ("x", "y", "code", "words"),
    [
        (pd.DataFrame({"a": X[:, 0], "taxed": 1.2 * Y}), Y, "target_leak", "'taxed'"),
        (X, WITH_A_TYPO, "outlying_value", "row 17 (5000)"),
        (np.column_stack([X, np.ones(ROWS)]), Y, "constant_feature", "'x3'"),
        (np.vstack([X, X[:40]]), np.r_[Y, Y[:40]], "duplicate_rows", "40 of 240"),
    ],
)
def test_each_warning_of_a_fit_is_raised_at_the_callers_line(x, y, code, words):
    with pytest.warns(FitWarning) as caught:
        estimator = IBRRegressor(wild_targets="drop").fit(x, y)
    raised = [(each.message.code, str(each.message)) for each in caught]
    assert raised == [(each.code, each.message) for each in estimator.model_.summary.warnings]
    assert words in dict(raised)[code]
    assert {each.filename for each in caught} == {__file__}


def test_a_wild_row_keeps_its_number_when_rows_before_it_have_no_weight():
    with pytest.raises(ValueError, match=r"row 17 \(5000\)"):
        IBRRegressor().fit(X, WITH_A_TYPO, sample_weight=np.arange(ROWS) >= 5)


def test_a_warning_crosses_processes():
    warning = pickle.loads(pickle.dumps(FitWarning("Look.", "target_leak")))
    assert (type(warning), warning.code, str(warning)) == (FitWarning, "target_leak", "Look.")


def test_a_seed_in_settings_wins_and_says_so_if_random_state_was_set():
    def seed(**parameters):
        return IBRRegressor(df=1.5, **parameters).fit(X, Y).model_.summary.settings.seed

    assert seed(random_state=3) == seed(settings={"seed": 3}) == 3
    assert seed(random_state=3, settings={"seed": 3}) == 3
    with pytest.warns(FitWarning, match="'random_state' has no effect"):
        assert seed(random_state=4, settings={"seed": 3}) == 3


@pytest.fixture(scope="module")
def probabilities():
    return fit(X, YES, Settings(family="binomial"), missing="learn").predict(X).values


@pytest.mark.slow
@pytest.mark.parametrize(
    "y",
    [
        YES,
        np.where(YES, "TRUE", "false").tolist(),
        pd.Series(np.where(YES, "Yes", "No"), dtype="category"),
        pd.Series(YES, dtype="boolean"),
        pl.Series(np.where(YES, "yes", "NO")),
    ],
)
def test_a_yes_no_target_is_a_probability(y, probabilities):
    estimator = IBRRegressor().fit(X, y)
    assert estimator.model_.summary.family == "binomial"
    assert estimator.predict(X) == pytest.approx(probabilities)
    assert estimator.score(X, y) == estimator.score(X, YES.astype(int))


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        (["stayed", "left"], "y == 'left'"),
        (["Yes", "Maybe"], "the text 'Maybe'"),
        (["Yes", 7], "mixes yes or no with the number 7"),
        (["Yes", None], "contains NaN"),
        ([True, pd.NA], "contains NaN"),
    ],
)
def test_other_text_is_refused_with_the_remedy(cells, words):
    with pytest.raises(ValueError, match=words):
        IBRRegressor().fit(X, pd.Series(cells * (ROWS // 2), dtype=object))


def test_the_family_and_the_exposure_reach_the_engine():
    asked = {"family": "tweedie", "tweedie_power": 1.2, "wild_targets": "keep"}
    estimator = IBRRegressor(**asked).fit(X, COUNTS, exposure=EXPOSURE)
    assert estimator.model_.summary.settings.model_dump(include=set(asked)) == asked
    means = estimator.predict(X, exposure=EXPOSURE)
    assert means.sum() == pytest.approx(COUNTS.sum(), rel=0.01)
    assert estimator.predict(X, exposure=2 * EXPOSURE) == pytest.approx(2 * means)
    lower, upper = estimator.predict_interval(X, kind="confidence", exposure=EXPOSURE).T
    assert ((lower < means) & (means < upper)).all()
    with pytest.raises(ValueError, match="Give 'exposure'"):
        estimator.predict(X)


@pytest.mark.slow
def test_quantiles_of_counts_are_whole_numbers_that_hold_their_share():
    estimator = IBRRegressor().fit(X, COUNTS, exposure=EXPOSURE)
    low, high = estimator.predict_quantiles(X, [0.1, 0.9], exposure=EXPOSURE).T
    assert (high == np.rint(high)).all()
    assert np.mean(low > COUNTS) < 0.15
    assert np.mean(high > COUNTS) < 0.95
    assert np.mean(high >= COUNTS) > 0.85


@pytest.mark.slow
def test_cross_validation_routes_the_exposure():
    with sklearn.config_context(enable_metadata_routing=True):
        estimator = IBRRegressor().set_fit_request(exposure=True).set_score_request(exposure=True)
        scores = cross_val_score(estimator, X, COUNTS, params={"exposure": EXPOSURE}, cv=2)
    assert scores.min() > 0.5


def test_a_frames_levels_keep_their_names():
    frame = pd.DataFrame({"a": X[:, 0], "city": np.where(X[:, 1] > 0.5, "Lima", "Oslo")})
    _, city = IBRRegressor(df=1.5).fit(frame, Y).model_.offered
    assert city.level_names == ("Lima", "Oslo")


def test_no_random_state_draws_from_numpys_global_generator():
    def seed():
        return IBRRegressor(df=1.5, random_state=None).fit(X, Y).model_.summary.settings.seed

    np.random.seed(0)
    first, second = seed(), seed()
    np.random.seed(0)
    assert seed() == first != second
