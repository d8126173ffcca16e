"""The paper's experiments. R's 30 cases are checked over HTTP, in tests/app/test_reference.py."""

import numpy as np
import pytest

from tests.support.data import OZONE_TEST_ROWS, example
from tests.support.fits import fit, warning_codes

X, Y, NAMES = example("ozone")


def test_forward_selection_on_the_first_split():
    test = OZONE_TEST_ROWS[0]
    train = np.delete(np.arange(len(Y)), test)
    model = fit(X[train], Y[train], features=NAMES, smoother="kernel", selection={})
    selection = model.summary.selection
    assert selection.order == model.summary.features == ["temp", "humidity", "ibt", "dpg", "ibh"]
    best = [min(stage.values()) for stage in selection.scores]
    assert best == pytest.approx([3.112, 2.963, 2.763, 2.743, 2.729], abs=1e-3)
    assert [len(stage) for stage in selection.scores] == [8, 7, 6, 5, 4]
    assert min(selection.rejected.values()) > best[-1]
    error = np.mean((model.predict(X[test]).values - Y[test]) ** 2)
    assert error == pytest.approx(21.12792, abs=2e-3)


def test_selection_can_score_by_another_criterion():
    model = fit(X, Y, features=NAMES, df=1.1, selection={"criterion": "bic"})
    alone = fit(X[:, [NAMES.index("temp")]], Y, df=1.1).summary
    assert model.summary.selection.scores[0]["temp"] == pytest.approx(alone.criteria["bic"])
    assert model.summary.criterion == "gcv"


def test_selection_can_score_on_held_out_rows():
    cv = {"folds": 3, "type": "interleaved"}
    summary = fit(X[:, :4], Y, df=1.1, selection={"criterion": "mae"}, cv=cv).summary
    assert summary.selection.order[0] == "x4"
    assert 3 < summary.selection.scores[0]["x4"] < 4


def test_selection_skips_thin_plates_that_outgrow_the_rows():
    summary = fit(X[:40], Y[:40], smoother="thin_plate", df=1.1, selection={}).summary
    assert len(summary.features) <= 5
    assert summary.settings.order == len(summary.features) // 2 + 1


@pytest.mark.parametrize("kernel", ["triangle", "quartic", "epanechnikov", "uniform"])
def test_every_compact_kernel_gives_a_sane_fit_of_ozone(kernel):
    model = fit(X, Y, kernel=kernel, df=1.1)
    assert 1 < model.summary.initial_df <= model.summary.df < 220
    assert model.summary.residual_std < 0.8 * Y.std()
    assert ("kernel_not_positive_definite" in warning_codes(model)) == (kernel != "triangle")


def test_the_path_names_the_k_that_each_criterion_chooses():
    path = fit(X, Y, df=1.1).path
    assert path.best == {"gcv": 64, "aic": 74, "aicc": 57, "bic": 20, "gmdl": 20}
    for name, values in path.criteria.items():
        assert path.iterations[np.argmin(values)] == path.best[name]
    assert np.all(np.diff(path.df) > 0)
