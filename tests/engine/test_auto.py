import numpy as np
import pytest
from scipy.optimize import approx_fprime

from engine import Feature
from engine.auto.likelihood import likelihood
from engine.auto.warps import WarpFamily
from engine.inputs.sample import checked_sample
from tests.support.data import friedman, rms
from tests.support.fits import fit

X, Y, _ = friedman(300, features=8)
NEW, _, TRUTH = friedman(500, seed=1, features=8)


def test_the_likelihoods_gradient_matches_finite_differences():
    x = np.column_stack([X[:40, :2], np.arange(40) % 3])
    sample = checked_sample(x, Y[:40], np.linspace(1, 2, 40), ["a", "b", Feature("c", 3)])
    family = WarpFamily.of(sample)
    pieces = family.pieces(x)

    def at(parameters):
        points = family.multipliers(parameters[1:]).points(pieces)
        return likelihood(points, sample.y, sample.weights, np.exp(parameters[0]))

    start = np.random.default_rng(0).normal(size=1 + len(family.start())) / 2
    by_family = family.chain(at(start).by_points, pieces, family.multipliers(start[1:]))
    numeric = approx_fprime(start, lambda parameters: at(parameters).cost, 1e-6)
    assert [at(start).by_log_noise, *by_family] == pytest.approx(numeric, abs=1e-4)


def test_auto_discounts_idle_features_and_beats_the_papers_pilot():
    model = fit(X, Y)
    error = rms(model.predict(NEW).values - TRUTH)
    assert error < 0.5 * rms(fit(X, Y, smoother="kernel").predict(NEW).values - TRUTH)
    scales = list(model.summary.auto.scales.values())
    assert min(scales[5:]) > 2 * max(scales[:3])


def test_auto_reports_its_contest_and_is_deterministic():
    first, second = fit(X, Y), fit(X, Y)
    auto = first.summary.auto
    assert len(auto.candidates) == 6
    assert auto.chosen == min(auto.candidates, key=lambda each: each.loo_rmse).name
    assert first.summary == second.summary
    assert np.array_equal(first.beta, second.beta)


def test_auto_warps_a_skewed_feature():
    random = np.random.default_rng(0)
    x = random.lognormal(sigma=2, size=(700, 2))
    truth = np.sin(np.log(x[:, 0])) + np.log(x[:, 1]) / 2
    model = fit(x[:350], truth[:350] + 0.1 * random.normal(size=350))
    assert set(model.summary.auto.transforms.values()) == {"warped"}
    assert np.median(abs(model.predict(x[350:]).values - truth[350:])) < 0.05


@pytest.mark.slow
def test_auto_tunes_a_large_table_on_a_sample():
    x, y, _ = friedman(9000, features=8)
    model = fit(x, y)
    assert model.summary.solver == "low_rank"
    assert model.summary.auto.tuning_rows <= 6000
    assert rms(model.predict(NEW).values - TRUTH) < 0.2


def test_auto_takes_selection_and_cross_validation():
    summary = fit(X, Y, selection={}, criterion="rmse", cv={"folds": 3}).summary
    assert sorted(summary.features) == ["x1", "x2", "x3", "x4", "x5"]
    assert 0.9 < summary.criterion_value < 1.5
