"""Effects, against functions whose parts are known."""

import numpy as np
import pytest

from engine import Feature, Settings, fit
from engine.explanations.effects import DETAILED, effects
from engine.pilots.basis import FactoredVariance
from tests.support.data import friedman


def shares(x, y, settings=None):
    found = [each.share for each in effects(fit(x, y, settings).predictor)]
    assert (sum(found), min(found) >= 0) == (pytest.approx(1), True)
    return np.array(found)


@pytest.mark.slow
def test_effects_recover_friedmans_function():
    found = effects(fit(*friedman(500, features=6)[:2]).predictor)
    importances = [each.importance for each in found]
    assert importances == pytest.approx([0.27, 0.27, 0.09, 0.35, 0.09, 0], abs=0.05)
    # The first two split their interaction.
    assert [each.share for each in found] == pytest.approx(
        [0.235, 0.235, 0.09, 0.35, 0.09, 0], abs=0.05
    )
    line = found[3].curve
    assert np.polyfit(line.grid, line.partial_dependence, 1)[0] == pytest.approx(10, abs=0.5)


@pytest.mark.parametrize("settings", [Settings(), Settings(smoother="duchon")])
def test_twins_split_what_they_explain(settings):
    random = np.random.default_rng(0)
    a, b, idle = random.normal(size=(3, 300))
    twin = a + 0.001 * random.normal(size=300)
    found = shares(
        np.column_stack([a, twin, b, idle]), a + b + 0.1 * random.normal(size=300), settings
    )
    assert found == pytest.approx([0.25, 0.25, 0.5, 0], abs=0.06)


def test_a_small_difference_of_large_features_gets_its_own_size():
    random = np.random.default_rng(0)
    a, gain, b = random.normal(size=(3, 300))
    x, y = np.column_stack([50 * a, 50 * a + gain, b]), gain + b + 0.05 * random.normal(size=300)
    found = effects(fit(x, y, Settings(smoother="thin_plate")).predictor)
    assert found[0].importance > 100
    assert [each.share for each in found] == pytest.approx([0.25, 0.25, 0.5], abs=0.08)


@pytest.mark.slow
def test_a_wide_table_has_its_main_features_in_detail():
    x, y, _ = friedman(400, features=60)
    found = effects(fit(x[:, ::-1], y).predictor)[::-1]
    assert sum(each.share for each in found[:5]) > 0.95
    assert sum(each.share for each in found) == pytest.approx(1)
    assert [len(each.curve.grid) >= 30 for each in found].count(True) <= DETAILED
    assert all(len(each.curve.grid) >= 30 for each in found[:5])


SMOOTHERS = [{}, {"smoother": "kernel"}, {"smoother": "duchon"}, {"smoother": "matern", "rank": 60}]


@pytest.mark.parametrize(
    "settings", [*SMOOTHERS, pytest.param({"rows": 1300}, marks=pytest.mark.slow)]
)
def test_the_variance_of_a_sum_of_one_point_is_that_points(settings):
    x, y, _ = friedman(settings.pop("rows", 150))
    surface = fit(x, y, Settings(**settings)).predictor.surface
    new = friedman(20, seed=1)[0]
    points = surface.embedding(np.repeat(new, 2, axis=0))
    summed = surface.variance.of_sums(
        surface.basis, points, np.tile([0.5, 1.5], 20), np.arange(2, 41, 2)
    )
    exact = isinstance(surface.variance, FactoredVariance) or surface.variance.partition.cells == 1
    assert summed == pytest.approx(
        4 * surface.at(new, variances=True).variances, rel=1e-6 if exact else 0.25
    )


@pytest.mark.slow
@pytest.mark.parametrize("settings", SMOOTHERS[:3])
def test_bands_cover_the_true_curve_and_are_no_wider_than_they_need_be(settings):
    covered, widths, errors = [], [], []
    for seed in range(12):
        random = np.random.default_rng(seed)
        x = random.random((250, 3))
        others = x[:, 1] ** 2 + x[:, 2]
        y = np.sin(5 * x[:, 0]) + others + 0.3 * random.normal(size=250)
        curve = effects(fit(x, y, Settings(**settings)).predictor)[0].curve
        truth = np.sin(5 * curve.grid) + others.mean()
        covered += list((curve.lower <= truth) & (truth <= curve.upper))
        widths += list((curve.upper - curve.lower) / 4)
        errors += list(curve.partial_dependence - truth)
    assert np.mean(covered) > 0.88
    assert np.mean(widths) < 2 * np.std(errors)


@pytest.mark.slow
def test_the_grid_follows_a_wiggly_fit():
    x = np.random.default_rng(0).random(600)
    curve = effects(fit(x, np.sin(50 * x)).predictor)[0].curve
    between = np.linspace(0.02, 0.98, 999)
    assert np.interp(between, curve.grid, curve.partial_dependence) == pytest.approx(
        np.sin(50 * between), abs=0.03
    )


@pytest.mark.slow
def test_a_date_shows_its_trend_and_each_cycle():
    days, origin = np.arange(900.0), 18_262  # 2020-01-01, a Wednesday
    season, weekend = 3 * np.sin(2 * np.pi * days / 365.2425), 2.0 * ((days + 2) % 7 >= 5)
    y = days / 100 + season + weekend + 0.1 * np.random.default_rng(0).normal(size=900)
    (found,) = effects(fit(days, y, features=[Feature("day", origin=origin)]).predictor)
    assert list(found.parts) == ["trend", "week", "year"]
    trend, week, year = (found.parts[name].partial_dependence for name in found.parts)
    assert week - week[0] == pytest.approx([0, 0, 0, 0, 0, 2, 2], abs=0.1)
    assert year - year.mean() == pytest.approx(3 * np.sin(2 * np.pi * np.arange(73) / 73), abs=0.25)
    assert trend[-1] - trend[0] == pytest.approx(9, abs=0.4)
    assert found.curve.partial_dependence == pytest.approx(y, abs=0.45)


def test_twin_features_are_named():
    random = np.random.default_rng(0)
    size, other, kind = random.lognormal(size=200), random.normal(size=200), np.arange(200) % 4
    x = np.column_stack([size, np.log(size), other, other + 0.3 * size, kind, (3 * kind + 1) % 4])
    features = ["size", "log", "other", "related", Feature("kind", 4), Feature("code", 4)]
    warnings = fit(x, size + other, Settings(df=1.2), features=features).summary.warnings
    (message,) = [each.message for each in warnings if each.code == "twin_features"]
    assert message.startswith("'size' and 'log'; 'kind' and 'code' carry")
