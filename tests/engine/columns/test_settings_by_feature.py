"""A df for each feature, and a list of criteria."""

import numpy as np
import pytest

from engine import Feature, Settings, SettingsError, fit
from tests.support.data import example, friedman

X, Y = friedman(120, features=5)[:2]


def test_each_features_own_smoother_has_its_df():
    asked = [1.1, 1.5, 2.0, 3.0, 1.2]
    summary = fit(X, Y, Settings(df=asked)).summary
    for column, bandwidth, df in zip(X.T, summary.bandwidths.values(), asked, strict=True):
        kernel = np.exp(-0.5 * ((column[:, None] - column) / bandwidth) ** 2)
        assert (1 / kernel.sum(axis=1)).sum() == pytest.approx(df, rel=1e-4)
    by_name = dict(reversed(summary.settings.df.items()))
    assert fit(X, Y, Settings(df=by_name)).summary == summary


def test_a_df_follows_its_feature_past_gaps_constants_and_selection():
    x = np.column_stack([np.ones(120), X[:, 3], X[:, 0]])
    x[::9, 2] = np.nan
    settings = Settings(df=[3, 1.2, 2], selection={})
    summary = fit(x, Y, settings, features=[Feature(n) for n in "cab"], missing="learn").summary
    assert summary.settings.df == {"a": 1.2, "b": 2}


@pytest.mark.parametrize(
    ("criteria", "k"),
    # The choices on the paper's surface: 425 by GCV, 247 by AICc and 119 by BIC.
    [(["gcv", "aicc", "bic"], 247), (["bic", "gcv"], 272), (["gcv"], 425)],
)
def test_k_is_the_median_of_the_criterias_choices(criteria, k):
    model = fit(
        *example("wendelberger")[:2], Settings(smoother="thin_plate", df=1.1, criterion=criteria)
    )
    assert (model.summary.iterations, model.summary.criterion) == (k, criteria[0])
    assert (model.path.best["gcv"], model.path.chosen) == (425, k)


@pytest.mark.parametrize("smoother", ["auto", "kernel"])
def test_a_list_may_mix_in_cross_validation(smoother):
    criteria = ["bic", "rmse", "mae"]
    model = fit(X, Y, Settings(smoother=smoother, criterion=criteria, cv={"folds": 5}))
    assert model.summary.iterations == np.median([model.path.best[each] for each in criteria])


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"df": [1.1, 1.2]}, "2 values for 5"),
        ({"df": {"x1": 1.1}}, "'x2'"),
        ({"df": [1.1] * 5, "smoother": "duchon"}, "needs the smoother 'kernel'"),
        ({"df": [1.1] * 5, "df_scope": "total"}, "'df_scope'"),
        ({"criterion": ["gcv", "gcv"]}, "twice"),
    ],
)
def test_refusals(settings, words):
    with pytest.raises(SettingsError, match=words):
        fit(X, Y, Settings(**settings))
