import numpy as np
import pytest
from scipy.optimize import approx_fprime

from engine import Feature
from engine.auto.tuning.base_embedding import base_embedding
from engine.auto.tuning.objective import objective
from engine.auto.tuning.parameters import SIZE_SPREAD, Pooled
from engine.auto.tuning.parts.wandering import Wandering
from engine.auto.tuning.search_space import SearchSpace
from engine.auto.tuning.time_columns import Shift, TimeColumns
from engine.inputs.sample import checked_sample
from tests.support.data import friedman, rms
from tests.support.fits import fit

X, Y, _ = friedman(300, features=8)
NEW, _, TRUTH = friedman(500, seed=1, features=8)


def space_with_every_part():
    """(space, block, y) with weights, components, a time, categories, gaps and groups."""
    rows = np.arange(40)
    correlated = X[:40, :5] + 3 * X[:40, 5:6]
    x = np.column_stack([correlated, X[:40, 6], rows % 3, rows % 7 == 0])
    features = [*"abcde", "time", Feature("kind", 3), Feature("a (missing)", 2)]
    sample = checked_sample(x, Y[:40], np.linspace(1, 2, 40), features)
    is_trend = np.array([feature.name == "time" for feature in sample.features])
    space = SearchSpace(base_embedding(sample, is_trend), gap_codes={6: 2, 7: 1}, time_columns=None)
    return space, space.block(x, sample.weights, groups=rows // 5), sample.centred / 5


def space_of_a_panel():
    """The same for a forecast of two series, with a season of four and a shift of the level."""
    rows = np.arange(40)
    x = np.column_stack([rows // 2, rows // 2 % 4, rows % 2])
    sample = checked_sample(x, Y[:40], None, ["time", Feature("phase", 4), Feature("series", 2)])
    columns = TimeColumns(
        time=0, series=[2], seasons=[1], first=0, last=19, step=1, shifts=(Shift(9.5, 0.2),)
    )
    space = SearchSpace(
        base_embedding(sample, np.array([True, False, False])), {}, columns, has_laplace=False
    )
    return space, space.block(sample.x, sample.weights, groups=None), sample.centred / 5


def away_from_the_start(space):
    start = space.layout.start
    values = space.layout.values(start + np.random.default_rng(0).normal(size=len(start)) / 2)
    values[space.long_range.log_smooth_deviation] = -1.0  # a time starts it switched off
    if space.laplace is not None:
        values[space.laplace.log_root_power] = 0.5  # and this too
    return values.vector


@pytest.mark.parametrize("predictive", [False, True])
def test_the_objectives_gradient_matches_finite_differences(predictive):
    space, block, y = space_with_every_part()
    assert space.base.loadings.size

    def cost_and_gradient(vector):
        return objective(space, space.trial(vector), block, y, predictive=predictive)

    vector = away_from_the_start(space)
    _, gradient = cost_and_gradient(vector)
    differences = approx_fprime(vector, lambda moved: cost_and_gradient(moved)[0], 1e-7)
    assert gradient == pytest.approx(differences, abs=1e-4)

    # A parameter that this table left idle would pass with any formula for its gradient.
    by_name = space.layout.values(gradient)
    for part in space.parts:
        for parameter in part.parameters:
            assert np.max(np.abs(by_name[parameter]), initial=0) > 1e-2, (part, parameter)


def test_the_gradient_of_a_forecasts_walks_matches_finite_differences():
    space, block, y = space_of_a_panel()

    def cost_and_gradient(vector):
        return objective(space, space.trial(vector), block, y, predictive=False)

    vector = away_from_the_start(space)
    _, gradient = cost_and_gradient(vector)
    differences = approx_fprime(vector, lambda moved: cost_and_gradient(moved)[0], 1e-7)
    assert gradient == pytest.approx(differences, abs=1e-4)
    (wandering,) = (part for part in space.parts if isinstance(part, Wandering))
    by_name = space.layout.values(gradient)
    assert min(abs(by_name[parameter]) for parameter in wandering.parameters) > 1e-2


def test_the_priors_gradient_matches_finite_differences():
    space, _, _ = space_with_every_part()
    rows = space.base.coordinates // 2
    tightening = (space.base.coordinates / rows) ** 2

    def minus_log_prior(vector):
        total = 0.0
        for parameter, place in space.layout.places.items():
            offsets = vector[place] - parameter.start
            squares = np.sum(offsets**2) / parameter.prior.spread**2
            if isinstance(parameter.prior, Pooled):
                about_mean = len(offsets) * offsets.var() / parameter.prior.spread**2
                squares = tightening * about_mean + (offsets.mean() / SIZE_SPREAD) ** 2
            total += squares / 2
        return total

    start = space.layout.start
    vector = start + np.random.default_rng(0).normal(size=len(start))
    differences = approx_fprime(vector, minus_log_prior, 1e-7)
    assert space.prior_gradient(vector, rows) == pytest.approx(differences, abs=1e-4)


@pytest.mark.slow
def test_auto_discounts_idle_features_and_beats_the_papers_pilot():
    model = fit(X, Y)
    error = rms(model.predict(NEW).values - TRUTH)
    assert error < 0.5 * rms(fit(X, Y, smoother="kernel").predict(NEW).values - TRUTH)
    scales = list(model.summary.auto.scales.values())
    assert min(scales[5:]) > 2 * max(scales[:3])


@pytest.mark.slow
def test_auto_reports_its_pilot_and_is_deterministic():
    first, second = fit(X, Y), fit(X, Y)
    auto = first.summary.auto
    assert [(each.name, each.df) for each in auto.candidates] == [(auto.chosen, first.summary.df)]
    assert first.summary == second.summary
    assert np.array_equal(first.beta, second.beta)


@pytest.mark.slow
def test_the_seed_moves_a_small_fit_by_far_less_than_its_error():
    fits = np.array([fit(X, Y, seed=seed).predict(NEW).values for seed in range(3)])
    assert rms(fits - fits.mean(axis=0)) < 0.2 * rms(fits - TRUTH)


@pytest.mark.slow
def test_a_laplace_factor_serves_a_target_with_edges_and_not_a_smooth_one():
    def laplace_weights(x, y):
        return fit(x, y).predictor.surface.basis.covariance.laplace.weights

    x, smooth, _ = friedman(1000)
    in_boxes = (x[:, 0] > 0.3) * (x[:, 1] > 0.6) + 1.0 * (x[:, 2] < 0.5) * (x[:, 3] > 0.2)
    assert laplace_weights(x, in_boxes + 0.1 * np.random.default_rng(0).normal(size=1000)).any()
    assert not laplace_weights(x, smooth).any()


@pytest.mark.slow
@pytest.mark.parametrize("structure", ["groups", "time"])
def test_a_fit_with_groups_or_time_has_no_laplace_factor(structure):
    x = np.column_stack([X[:80, 0], 1000 * X[:80, 1]])
    features = ["size", Feature("born", origin=0.0)]  # a date, but not the time
    model = fit(x, Y[:80], features=features, **{structure: np.arange(80) // 4})
    assert model.predictor.surface.basis.covariance.laplace is None


@pytest.mark.slow
def test_auto_warps_a_skewed_feature():
    errors = []
    for seed in range(3):  # one table's median error varies from 0.03 to 0.05 by chance
        random = np.random.default_rng(seed)
        x = random.lognormal(sigma=2, size=(700, 2))
        truth = np.sin(np.log(x[:, 0])) + np.log(x[:, 1]) / 2
        model = fit(x[:350], truth[:350] + 0.1 * random.normal(size=350))
        assert set(model.summary.auto.transforms.values()) == {"warped"}
        errors.append(abs(model.predict(x[350:]).values - truth[350:]))
    assert np.median(errors) < 0.05


@pytest.mark.slow
def test_auto_tunes_a_large_table_on_a_sample():
    x, y, _ = friedman(40_000, features=8)
    model = fit(x, y)
    assert model.summary.solver == "low_rank"
    assert model.summary.auto.tuning_rows < 35_000
    assert rms(model.predict(NEW).values - TRUTH) < 0.12


@pytest.mark.slow
def test_auto_takes_selection_and_cross_validation():
    summary = fit(X, Y, selection={}, criterion="rmse", cv={"folds": 3}).summary
    assert sorted(summary.features) == ["x1", "x2", "x3", "x4", "x5"]
    assert 0.9 < summary.criterion_value < 1.5


@pytest.mark.slow
def test_noise_is_not_taken_for_short_range_signal():
    x, y, truth = friedman(1000, features=8)
    model = fit(x, y)
    assert model.summary.df < 120
    assert rms(model.fitted - truth) < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("where", ["along one feature", "on a map"])
def test_auto_finds_a_short_scale_beside_a_long_one(where):
    random = np.random.default_rng(0)
    x = random.random((5000, 3))
    detail = (
        np.sin(50 * x[:, 1]) * np.sin(60 * x[:, 2])
        if where == "on a map"
        else 0.5 * np.sin(600 * x[:, 2])
    )
    truth = 3 * np.sin(3 * x[:, 0]) * x[:, 1] + detail
    model = fit(x[:4000], truth[:4000] + 0.3 * random.normal(size=4000))
    assert rms(model.predict(x[4000:]).values - truth[4000:]) < detail.std() / 2


@pytest.mark.slow
def test_auto_follows_bounds_on_k_of_any_size():
    plain = rms(fit(X, Y).predict(NEW).values - TRUTH)
    for bounds in ({"min_iterations": 5000}, {"max_iterations": 1}):
        model = fit(X, Y, **bounds)
        assert (
            bounds.get("min_iterations", 1)
            <= model.summary.iterations
            <= bounds.get("max_iterations", 1e6)
        )
        assert rms(model.predict(NEW).values - TRUTH) < 1.3 * plain


@pytest.mark.slow
def test_a_restart_does_not_lose_the_detail_of_a_noiseless_table():
    x = np.random.default_rng(0).random((4500, 3))
    y = np.maximum(x[:, 0], x[:, 1]) + np.abs(x[:, 2] - 0.4)
    model = fit(x[:1500], y[:1500])
    # A fit that takes the kink in the third feature for noise has an error of 0.01.
    assert rms(model.predict(x[1500:]).values - y[1500:]) < 0.003


@pytest.mark.slow
def test_intervals_cover_on_a_nearly_noiseless_table():
    x, _, truth = friedman(3600, seed=1)
    y = truth + 0.001 * np.random.default_rng(1).normal(size=len(x))
    answer = fit(x[:600], y[:600]).predict(x[600:], interval="prediction")
    assert np.mean((answer.lower <= y[600:]) & (y[600:] <= answer.upper)) > 0.9
