"""What the estimator tells of its fit, and the sparse matrices that it takes."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from engine import IBRRegressor

pytestmark = pytest.mark.filterwarnings("ignore::engine.FitWarning")
random = np.random.default_rng(0)
PEOPLE = pd.DataFrame(
    {
        "country": "same",
        "bmi": random.uniform(20, 40, 120),
        "smoker": random.choice(["no", "yes"], 120),
        "joined": pd.Timestamp("2024-01-01") + pd.to_timedelta(random.integers(0, 9, 120), "D"),
    }
)
CHARGES = PEOPLE["bmi"] * (PEOPLE["smoker"] == "yes") + random.normal(size=120)


@pytest.fixture(scope="module")
def estimator():
    return IBRRegressor(monotone={"bmi": "increasing"}).fit(PEOPLE, CHARGES)


@pytest.mark.slow
def test_it_reports_its_validation_effects_and_interactions(estimator):
    assert estimator.validation_.rmse == pytest.approx(1, abs=0.3)
    effects = estimator.effects()
    assert list(effects) == ["smoker", "bmi", "joined"]
    assert effects["smoker"]["grid"].tolist() == ["no", "yes"]
    assert effects["smoker"]["partial_dependence"] == pytest.approx([0, 30], abs=1.5)
    assert effects["joined"]["grid"][0] == np.datetime64("2024-01-01")
    assert np.diff(effects["bmi"]["partial_dependence"]).min() >= 0
    assert estimator.interactions()[0]["features"] == ["smoker", "bmi"]


@pytest.mark.slow
def test_contributions_have_the_columns_of_x_and_sum_to_the_prediction(estimator):
    baseline, contributions = estimator.contributions(PEOPLE[:3])
    assert contributions.shape == (3, 4)
    assert not contributions[:, 0].any()
    assert baseline + contributions.sum(axis=1) == pytest.approx(estimator.predict(PEOPLE[:3]))


def test_a_sparse_matrix_gives_what_its_array_gives():
    x = sparse.random_array((40, 3), density=0.5, rng=0, format="csr")
    y = x @ np.array([1.0, 2, 3])
    from_sparse = IBRRegressor("kernel").fit(x, y).predict(x)
    assert np.array_equal(
        from_sparse, IBRRegressor("kernel").fit(x.toarray(), y).predict(x.toarray())
    )


def test_a_sparse_matrix_too_large_to_be_dense_is_refused():
    with pytest.raises(ValueError, match="without one-hot"):
        IBRRegressor().fit(sparse.eye_array(10_000), np.arange(10_000))
