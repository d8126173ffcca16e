"""Shapley values, against an additive truth and against their definition."""

from itertools import permutations

import numpy as np
import pytest

from engine import Settings, fit
from engine.explanations.background import Background
from engine.explanations.contributions import Explainer
from tests.support.data import friedman


def explainer_of(model):
    return Explainer(Background(model.predictor))


@pytest.mark.slow
@pytest.mark.parametrize("width", [4, 14])
def test_an_additive_truth_is_recovered(width):
    random = np.random.default_rng(0)
    x, new = random.random((900, width)), random.uniform(0.05, 0.95, (10, width))

    def parts(x):
        return np.column_stack([np.sin(6 * x[:, 0]), 3 * x[:, 1], 4 * x[:, 2] ** 2, 0 * x[:, 3:]])

    model = fit(x, parts(x).sum(axis=1) + 0.05 * random.normal(size=900))
    found = (explainer := explainer_of(model)).contributions(new)
    assert explainer.is_exact == (width == 4)
    assert found == pytest.approx(parts(new) - parts(x).mean(axis=0), abs=0.12)
    assert explainer.baseline + found.sum(axis=1) == pytest.approx(model.predict(new).values)
    assert explainer_of(model).contributions(new[3:4]) == pytest.approx(found[3:4])


def test_exact_values_are_the_mean_over_every_order():
    x, y, _ = friedman(60)
    model, row = fit(x[:, :3], y, Settings(df=3, target_scale="log")), np.array([0.9, 0.2, 0.5])
    expected = np.zeros(3)
    for order in permutations(range(3)):
        mixed = x[:, :3].copy()
        for feature in order:
            before, mixed[:, feature] = model.predict(mixed).values.mean(), row[feature]
            expected[feature] += (model.predict(mixed).values.mean() - before) / 6
    assert explainer_of(model).contributions(row[None])[0] == pytest.approx(expected)


@pytest.mark.parametrize("width", [5, 10])
def test_they_sum_to_the_prediction_out_of_a_compact_kernels_reach_too(width):
    x, y, _ = friedman(80, features=width)
    model = fit(x, y, Settings(kernel="triangle", df=3))
    found = (explainer := explainer_of(model)).contributions(x[:4])
    assert explainer.baseline + found.sum(axis=1) == pytest.approx(model.fitted[:4])
