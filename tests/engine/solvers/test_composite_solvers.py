"""Each algorithm for the automatic pilot, against the dense one and the literal iteration."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from engine import Feature
from engine.auto.tuning.base_embedding import base_embedding
from engine.auto.tuning.search_space import SearchSpace
from engine.inputs.sample import checked_sample
from engine.numerics.progress import SILENT
from engine.pilots.composite import CompositePilot
from engine.solvers.composite_plan import CompositePlan
from engine.solvers.composite_solver import decompose_composite
from engine.stopping.criteria import in_sample_score
from engine.stopping.search import Bounds, best_k
from tests.support.data import rms
from tests.support.fits import assert_fair_intervals, fit, warning_codes

pytestmark = pytest.mark.threaded

ROWS, NOISE = 1100, 0.2
FEATURES = ["a", "b", Feature("kind", 3)]
PLANS = {
    "eigen": CompositePlan("eigen"),
    "cholesky": CompositePlan("cholesky", 0, ROWS, steps=16, probes=16),
    "cells": CompositePlan(
        "cells", 100, 250, steps=16, probes=16, spare_bytes=500_000, rank_alone=360
    ),
    "landmarks": CompositePlan("landmarks", 700),
}
# Of the target's standard deviation, for the fit's distance from the dense one.
TOLERANCES = {"cholesky": 1e-7, "cells": 0.03, "landmarks": 0.01}
KINDS = ["uniform", "clustered", "sorted", "duplicated", "outlying"]


def table(kind, rows=ROWS, seed=0):
    random = np.random.default_rng(seed)
    x = np.column_stack([random.random((rows, 2)), random.integers(0, 3, rows)])
    if kind == "clustered":
        x[:, :2] = random.integers(0, 3, (rows, 2)) / 3 + 0.1 * x[:, :2]
    elif kind == "sorted":
        x = x[np.argsort(x[:, 0])]
    elif kind == "duplicated":
        x = x[random.integers(0, 700, rows) * (random.random(rows) < 0.7)]
    elif kind == "outlying":
        x[-2:, :2] += 4 * np.eye(2)
    truth = np.sin(4 * x[:, 0]) + 0.3 * np.sin(30 * x[:, 0]) * np.sin(25 * x[:, 1]) + x[:, 2] / 2
    return x, truth + NOISE * random.normal(size=rows)


@cache
def spectrum(kind, algorithm, *, has_kinks=False):
    """With kinks, the pilot has a Laplace factor and the rational short-range term."""
    x, y = table(kind)
    sample = checked_sample(x, y, np.linspace(1, 3, ROWS) if kind == "sorted" else None, FEATURES)
    space = SearchSpace(base_embedding(sample, np.zeros(3, dtype=bool)), {}, None)
    values = space.layout.values(space.layout.start.copy())
    values[space.short_range.log_inverse_scales] = [0.8, 0.8, -2]
    values[space.short_range.log_deviation] = -1.5
    trial = space.trial(values.vector)
    covariance = trial.covariance
    if not has_kinks:
        covariance = replace(covariance, laplace=None, short_form="matern")
    pilot = CompositePilot(trial.embedding, covariance, penalty=0.3)
    return decompose_composite(pilot, sample, PLANS[algorithm], 0, None, SILENT)


def at(found, x, k):
    return found.design(x).times(found.coefficients(k)) + found.sample.mean


def variances(found, x, k):
    return found.variance(k).at(found.pilot.embedding(x), None)


@pytest.mark.parametrize("algorithm", ["eigen", "cholesky"])
@pytest.mark.parametrize("kind", ["sorted", "duplicated"])
def test_exact_algorithms_are_the_literal_iteration(algorithm, kind):
    found, new, k = spectrum(kind, algorithm), table("uniform", 9, seed=1)[0], 5
    pilot, sample = found.pilot, found.sample
    points = pilot.embedding(sample.x)
    kernel, across = (
        pilot.covariance.between(each, points) for each in (points, pilot.embedding(new))
    )
    inverse, beta = np.linalg.inv(kernel + np.diag(pilot.penalty / sample.weights)), np.zeros(ROWS)
    for _ in range(k):
        beta += sample.centred - kernel @ (inverse @ beta)
    assert found.beta_and_fitted(k, SILENT)[0] - sample.mean == pytest.approx(beta, abs=1e-8)
    assert at(found, new, k) - sample.mean == pytest.approx(across @ inverse @ beta, abs=1e-8)


def test_cells_are_one_symmetric_smoother_whose_iteration_is_literal():
    found, k = spectrum("sorted", "cells"), 4
    sample, smoothed = found.sample, found.smoothed
    assert found.basis.partition.cells > 4
    assert found.design(sample.x).times(found.transform) == pytest.approx(smoothed, abs=1e-8)
    products = found.vectors.T @ (sample.weights[:, None] * smoothed)
    assert products == pytest.approx(np.diag(found.eigenvalues), abs=1e-8)
    beta = np.zeros(ROWS)
    for _ in range(k):
        beta += sample.centred - smoothed @ ((sample.weights * beta) @ found.vectors)
    assert found.beta_and_fitted(k, SILENT)[0] - sample.mean == pytest.approx(beta, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("algorithm", TOLERANCES)
def test_each_algorithm_agrees_with_the_dense_one(algorithm, kind):
    dense, found = spectrum(kind, "eigen"), spectrum(kind, algorithm)
    bounds, sample = Bounds(2, 32, "solver"), dense.sample
    ks = [best_k(in_sample_score(each, "aicc"), bounds) for each in (dense, found)]
    assert ks[1] == pytest.approx(ks[0], abs=1, rel=0.35)
    k, new = min(ks[0], 12), np.vstack([sample.x, sample.x[::3] + np.array([0.01, -0.01, 0])])
    apart = at(found, new, k) - at(dense, new, k)
    assert rms(apart) < TOLERANCES[algorithm] * sample.y.std()
    assert abs(apart[ROWS - 2 : ROWS]).max() < 5 * TOLERANCES[algorithm]
    assert rms(apart) < found.solver_error(k, NOISE) + 1e-7 < max(10 * rms(apart), NOISE / 3)
    fitted = found.beta_and_fitted(k, SILENT)[1]
    assert fitted == pytest.approx(at(found, sample.x, k), abs=1e-7)
    rss = found.residual_ss(found.shares(np.array([k])))[0]
    assert rss == pytest.approx(sample.weights @ (sample.y - fitted) ** 2, rel=1e-6)
    assert found.df(k) == pytest.approx(dense.df(k), rel=0.04 if algorithm == "cholesky" else 0.15)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("algorithm", PLANS)
def test_the_variance_is_near_the_exact_posteriors(algorithm, kind):
    found, k = spectrum(kind, algorithm), 3
    pilot, sample, new = found.pilot, found.sample, table("uniform", 200, seed=1)[0]
    points, asked, noise = pilot.embedding(sample.x), pilot.embedding(new), pilot.penalty / k
    across = pilot.covariance.between(asked, points)
    whole = pilot.covariance.between(points, points) + np.diag(noise / sample.weights)
    explained = np.einsum("nm,mn->n", across, np.linalg.solve(whole, across.T))
    ratios = variances(found, new, k) * noise / (pilot.covariance.diagonal(asked) - explained)
    assert 0.9 < ratios.min() <= np.median(ratios) < 1.1
    assert ratios.max() < 1.5


@pytest.mark.parametrize("algorithm", ["cholesky", "cells"])
def test_a_pilot_with_kinks_is_within_the_solver_error_that_it_reports(algorithm):
    dense, found = (spectrum("uniform", each, has_kinks=True) for each in ("eigen", algorithm))
    new = table("uniform", 300, seed=1)[0]
    apart = at(found, new, 3) - at(dense, new, 3)
    assert rms(apart) < found.solver_error(3, NOISE) + 1e-7 < NOISE / 3
    assert np.median(variances(found, new, 3) / variances(dense, new, 3)) == pytest.approx(
        1, abs=0.1
    )


def test_at_a_kink_the_slope_is_the_mean_of_both_sides():
    found = spectrum("uniform", "cells", has_kinks=True)
    rows = found.sample.x[:50]  # each has a kink, since it is a centre itself
    embedding = found.pilot.embedding
    gradient = found.basis.gradient(embedding(rows), None, found.coefficients(3))
    shift = np.array([1e-7, 0, 0])
    above = (at(found, rows + shift, 3) - at(found, rows, 3)) / shift[0]
    below = (at(found, rows, 3) - at(found, rows - shift, 3)) / shift[0]
    assert np.median(abs(above - below)) > 0.01
    assert embedding.slopes(rows, gradient)[:, 0] == pytest.approx((above + below) / 2, abs=1e-4)


def test_the_estimated_leverages_are_near_the_exact_ones():
    exact, found = (
        spectrum("outlying", algorithm).leverages(3) for algorithm in ("eigen", "cholesky")
    )
    assert found.own == pytest.approx(exact.own[found.rows], abs=0.05)


def test_across_cell_borders_the_fit_is_smooth_and_has_the_right_slopes():
    found, step = spectrum("uniform", "cells"), 1e-7
    line = np.column_stack(
        [np.linspace(0, 1, 20_001), np.linspace(0.1, 0.9, 20_001), np.ones(20_001)]
    )
    points, basis = found.pilot.embedding(line), found.basis
    served = basis.partition.route(points[:, : basis.covariance.coordinates])
    assert len(served) >= 3
    assert sum(len(each.rows) for each in served) > len(line) + 500
    assert abs(np.diff(at(found, line, 4), 2)).max() < 1e-5
    assert abs(np.diff(variances(found, line, 4))).max() < 1e-3
    slopes = found.pilot.embedding.slopes(line, basis.gradient(points, None, found.coefficients(4)))
    for column, shift in enumerate(step * np.eye(3)[:2]):
        rises = at(found, line + shift, 4) - at(found, line - shift, 4)
        assert slopes[:, column] == pytest.approx(rises / (2 * step), abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rows", "settings", "algorithm"),
    [(1200, {}, "cholesky"), (6500, {}, "cells"), (1200, {"rank": 500}, "landmarks")],
)
def test_weights_cross_validation_intervals_and_slopes_on_every_algorithm(
    rows, settings, algorithm
):
    (x, y), (new, new_y) = table("uniform", rows), table("uniform", 1500, seed=1)
    if algorithm == "cells":  # finer detail than landmarks can hold
        y, new_y = (
            t + 0.3 * np.sin(110 * at[:, 0]) * np.sin(90 * at[:, 1])
            for at, t in ((x, y), (new, new_y))
        )
    spoiled = np.arange(rows) % 10 == 0
    y = y + spoiled * np.random.default_rng(2).normal(size=rows)
    weights = np.where(spoiled, 1 / 26, 1.0)
    model = fit(
        x, y, features=FEATURES, weights=weights, criterion="mae", cv={"folds": 3}, **settings
    )
    summary, found = model.summary, model.predict(new, slopes=True)
    assert (summary.algorithm, summary.solver == "exact") == (algorithm, algorithm == "cholesky")
    assert (summary.rank is None) == (summary.solver_error == 0) == (algorithm == "cholesky")
    assert summary.criterion_value == pytest.approx(abs(new_y - found.values).mean(), rel=0.15)
    assert summary.iterations in model.path.iterations
    assert rms(new_y - found.values) < 1.3 * NOISE
    bounds = model.predict(new, interval="prediction", weights=np.ones(len(new)))
    assert 0.92 < np.mean((bounds.lower < new_y) & (new_y < bounds.upper)) < 0.98
    assert_fair_intervals(model, new, new_y, least=0.95)
    shift = np.array([1e-7, 0, 0])
    rises = model.predict(new + shift).values - model.predict(new - shift).values
    assert found.slopes[:, 0] == pytest.approx(rises / 2e-7, abs=1e-3)


def test_a_rank_too_low_for_auto_is_warned_of():
    model = fit(*table("uniform", 300), features=FEATURES, rank=8)
    assert (model.summary.rank, model.summary.solver) == (8, "low_rank")
    assert "rank_limited" in warning_codes(model)
