import numpy as np
import pytest

from engine.service_api import effects, interactions
from tests.support.fits import fit

X = np.random.default_rng(0).uniform(-1, 1, (300, 4))


def found_in(y):
    predictor = fit(X, y, smoother="duchon").predictor
    return interactions(predictor, effects(predictor))


@pytest.mark.slow
def test_a_product_of_two_features_with_flat_curves_is_named_with_its_share():
    product = 3 * X[:, 1] * X[:, 3]
    y = product + 2 * X[:, 0]
    strongest, *others = found_in(y)
    assert set(strongest.features) == {1, 3}
    assert strongest.share == pytest.approx(product.var() / y.var(), rel=0.15)
    assert all(other.share < 0.01 for other in others)


@pytest.mark.slow
def test_effects_that_add_up_have_no_interaction():
    assert found_in(X @ [1, 2, 3, 0]) == []
