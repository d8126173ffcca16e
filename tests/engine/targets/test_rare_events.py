"""Tuning on a family's own likelihood, and the targets that need it most."""

import numpy as np
import pytest
from scipy.special import expit
from scipy.stats import multivariate_normal, poisson

from engine import Feature
from engine.auto.tuning.latent import Latent
from engine.auto.tuning.parameters import Layout
from engine.inputs.sample import checked_sample
from engine.targets.families import named_family
from tests.support.fits import fit, warning, warning_codes


@pytest.mark.parametrize("name", ["binomial", "poisson"])
def test_the_marginal_likelihood_is_that_of_simulation(name):
    y = np.array([0.0, 1, 1, 0, 0] if name == "binomial" else [0.0, 4, 7, 1, 0])
    family = named_family(name)
    sample = checked_sample(np.arange(5.0), y, None, None)
    latent = Latent(family, sample)
    values = Layout([latent.log_noise]).values(np.array([-9.0]))
    distances = np.abs(np.subtract.outer(np.arange(5), np.arange(5)))
    found, simulated = [], []
    for covariance in 0.1 * np.exp(-distances / 3), 2 * np.exp(-distances):
        found.append(latent.sites(values, covariance, y, np.ones(5)).deviance)
        g = multivariate_normal(cov=covariance, seed=0).rvs(200_000)
        means = family.link.mean(family.constant_fit(sample) + family.link_spread * g)
        chances = np.where(y, means, 1 - means) if name == "binomial" else poisson.pmf(y, means)
        simulated.append(-2 * np.log(chances.prod(axis=1).mean()))
    assert np.diff(found) == pytest.approx(np.diff(simulated), abs=0.1)


def claims(rows, seed):
    random = np.random.default_rng(seed)
    x = random.normal(size=(rows, 4))
    years = random.uniform(0.05, 2, rows)
    means = years * np.exp(-4.5 + 0.7 * x[:, 0] - 0.4 * x[:, 1])
    return x, random.poisson(means), years, means


@pytest.mark.slow
def test_rare_claims_get_few_df_and_a_validation_of_all_their_events():
    x, y, years, _ = claims(8000, seed=0)
    model = fit(x, y, exposure=years)
    assert model.summary.df < 30
    new, _, new_years, means = claims(20_000, seed=1)
    total = model.predict(new, exposure=new_years).values.sum()
    assert total / means.sum() == pytest.approx(y.sum() / claims(8000, 0)[3].sum(), abs=0.04)
    validation = model.summary.validation
    assert (validation.rows, warning_codes(model)) == (8000, [])
    # A Poisson total of n events is off by 1 / sqrt(n).
    assert validation.standard_errors["total_ratio"] == pytest.approx(y.sum() ** -0.5, rel=0.4)


@pytest.mark.parametrize("yeses", [1, 2])
def test_one_or_two_yeses_are_too_few_to_judge_by(yeses):
    x = np.random.default_rng(0).normal(size=(300, 3))
    model = fit(x, np.arange(300) < yeses)
    assert model.fitted.sum() == pytest.approx(yeses, rel=0.1)
    validation = model.summary.validation
    assert (validation.total_ratio, validation.auc) == (pytest.approx(1, abs=0.2), None)
    assert "rarer outcome" in warning(model, "too_few_rows")


def test_a_level_without_events_is_given_next_to_none():
    random = np.random.default_rng(1)
    level = random.integers(4, size=300)
    people = np.exp(random.normal(8, 2, 300))
    y = random.poisson(np.array([0, 1e-4, 1e-3, 1e-2])[level] * people)
    model = fit(level, y, features=[Feature("level", 4)], exposure=people)
    assert model.fitted[level == 0].sum() < 2 < y[level == 1].sum() / 20


def test_under_perfect_separation_a_sparse_edge_stays_sure():
    x = np.random.default_rng(0).lognormal(0, 1.2, 200)
    model = fit(x, x > 1)
    assert model.predict(np.linspace(2, x.max(), 50), interval="confidence").lower.min() > 0.9


def test_a_useless_model_is_judged_by_the_deviance_that_validation_reports():
    random = np.random.default_rng(0)
    model = fit(random.normal(size=(200, 2)), random.random(200) < expit(-1))
    expected = f"its deviance is {model.summary.validation.deviance:.3g},"
    assert expected in warning(model, "no_better_than_mean")


@pytest.mark.slow
def test_a_low_quantile_holds_in_a_noisy_segment():
    def amounts(rows, seed):
        random = np.random.default_rng(seed)
        x = np.column_stack([random.integers(2, size=rows), random.random((rows, 2))])
        return x, np.exp(5 + x[:, 1] + np.where(x[:, 0], 1.1, 0.15) * random.normal(size=rows))

    new, y = amounts(20_000, seed=9)
    is_noisy = new[:, 0] == 1
    shares = []
    for seed in range(3):
        model = fit(*amounts(2500, seed), features=[Feature("segment", 2), "a", "b"])
        shares.append(y[is_noisy] < model.predict(new[is_noisy], quantiles=[0.1]).quantiles[:, 0])
    assert np.mean(shares) == pytest.approx(0.1, abs=0.02)
