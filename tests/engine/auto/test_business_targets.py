"""Default fits of the targets that businesses have: their means are right, or the model says so."""

import numpy as np
import pytest
from scipy.special import expit
from scipy.stats import norm
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss, roc_auc_score

import engine
from engine import Feature
from tests.support.data import rms
from tests.support.fits import fit, warning, warning_codes

SEGMENTED_ROWS = 3000
SEGMENTED = [Feature("x"), Feature("segment", 2, level_names=("steady", "noisy"))]


def policies(seed, rows=2000):
    """Features, exposures, the cost of claims, and the true cost for a year."""
    random = np.random.default_rng(seed)
    x = random.normal(size=(rows, 3))
    exposures = random.uniform(0.05, 1, rows)
    frequencies = 0.11 * np.exp(0.4 * x[:, 0])
    counts = random.poisson(frequencies * exposures)
    costs = np.array([random.lognormal(7, 1.3, count).sum() for count in counts])
    return x, exposures, costs, frequencies * np.exp(7 + 1.3**2 / 2)


@pytest.mark.slow
def test_the_cost_of_claims_adds_up():
    x, exposures, costs, true_rates = policies(seed=0)
    model = fit(x, costs / exposures, weights=exposures)
    rates = model.predict(x).values
    assert model.summary.family == "tweedie"
    assert rates @ exposures / costs.sum() == pytest.approx(1, abs=1e-6)
    assert model.summary.validation.total_ratio == pytest.approx(1, abs=0.05)
    constant = costs.sum() / exposures.sum()
    assert rms(rates - true_rates) < rms(constant - true_rates)


def two_segments(seed, rows):
    """One mean, with little noise in the first segment and much in the second."""
    random = np.random.default_rng(seed)
    x = np.column_stack([random.normal(size=rows).clip(-2, 2), np.arange(rows) % 2])
    means = 100 * np.exp(0.7 * x[:, 0])
    deviations = np.where(x[:, 1] == 1, 1.2, 0.2)
    return x, means * random.lognormal(-(deviations**2) / 2, deviations), means


@pytest.fixture(scope="module")
def segments():
    x, y, _ = two_segments(seed=0, rows=SEGMENTED_ROWS)
    return fit(x, y, features=SEGMENTED), *two_segments(seed=1, rows=10_000)


@pytest.mark.slow
@pytest.mark.parametrize("segment", [0, 1], ids=["steady", "noisy"])
def test_segments_with_one_mean_and_different_noise_both_get_it(segments, segment):
    model, x, _, means = segments
    # The noisy segment's own total is 4% above its true mean here, and no fit can know that.
    _, observed, _ = two_segments(seed=0, rows=SEGMENTED_ROWS)
    assert model.fitted[segment::2].sum() == pytest.approx(observed[segment::2].sum(), rel=0.04)
    rows = x[:, 1] == segment
    found = model.predict(x[rows], interval="confidence")
    assert np.mean((found.lower <= means[rows]) & (means[rows] <= found.upper)) > 0.85


@pytest.mark.slow
@pytest.mark.parametrize("segment", [0, 1], ids=["steady", "noisy"])
def test_p90_holds_in_each_segment(segments, segment):
    model, x, y, _ = segments
    rows = x[:, 1] == segment
    found = model.predict(x[rows], interval="prediction", level=0.8, quantiles=[0.9])
    assert np.mean(y[rows] <= found.quantiles[:, 0]) == pytest.approx(0.9, abs=0.025)
    assert np.mean(y[rows] <= found.upper) == pytest.approx(0.9, abs=0.025)


@pytest.mark.slow
def test_quantiles_follow_the_shape_of_the_noise_and_not_only_its_width():
    def skewed_either_way(seed, rows):
        random = np.random.default_rng(seed)
        x = np.column_stack([random.normal(size=rows), np.arange(rows) % 2])
        return x, x[:, 0] + (2 * x[:, 1] - 1) * (random.exponential(size=rows) - 1)

    model = fit(*skewed_either_way(0, 2000), features=SEGMENTED)
    x, y = skewed_either_way(1, 10_000)
    is_under = y[:, None] <= model.predict(x, quantiles=[0.1, 0.9]).quantiles
    for segment in (0, 1):
        assert is_under[x[:, 1] == segment].mean(axis=0) == pytest.approx([0.1, 0.9], abs=0.035)


@pytest.mark.slow
def test_a_transform_that_was_asked_for_is_warned_of_where_it_biases_a_level():
    x, y, _ = two_segments(seed=0, rows=1200)
    model = fit(x, y, features=SEGMENTED, target_scale="log")
    assert "'segment' is 'noisy'" in warning(model, "totals_off")


def claims_with_large_losses():
    random = np.random.default_rng(0)
    x = random.normal(size=(1000, 2))
    y = 500 * np.exp(0.1 * x[:, 0]) + random.normal(0, 50, 1000)
    y[:10] = random.uniform(40_000, 90_000, 10)
    return x, y


@pytest.mark.slow
def test_a_tail_of_real_losses_counts():
    x, y = claims_with_large_losses()
    model = fit(x, y)
    assert len(model.wild_rows) == 0
    assert model.fitted.sum() / y.sum() == pytest.approx(1, abs=0.01)
    assert model.summary.validation.rmse == pytest.approx(y.std(), rel=0.05)


@pytest.mark.slow
def test_the_user_can_drop_the_tail_and_is_told_what_it_held():
    x, y = claims_with_large_losses()
    model = fit(x, y, wild_targets="drop")
    assert model.wild_rows.tolist() == list(range(10))
    message = warning(model, "outlying_value")
    assert f"{y[:10].sum() / y.sum():.1%} of the target's total" in message
    assert "'validation' omits them" in message


@pytest.mark.slow
def test_a_lone_typing_error_stops_the_fit_until_the_user_decides():
    x, y = (each[10:200] for each in claims_with_large_losses())
    y[7] *= 1000
    with pytest.raises(engine.DataError, match=r"row 7 \(.*'wild_targets'"):
        fit(x, y)
    assert fit(x, y, wild_targets="drop").wild_rows.tolist() == [7]
    assert fit(x, y, wild_targets="keep").fitted.sum() == pytest.approx(y.sum(), rel=0.01)


def defaults(seed, rows):
    """A rare yes, which one feature all but rules out for half of the rows."""
    random = np.random.default_rng(seed)
    x = random.normal(size=(rows, 3))
    return x, 1.0 * (random.random(rows) < expit(-6 + 2.7 * x[:, 0] - 0.3 * x[:, 1]))


@pytest.mark.slow
def test_a_rare_yes_gets_the_log_loss_of_logistic_regression():
    x, y = defaults(seed=0, rows=4000)
    new, new_y = defaults(seed=1, rows=30_000)
    model = fit(x, y)
    found = model.predict(new).values
    logistic = LogisticRegression(C=1e6).fit(x, y).predict_proba(new)[:, 1]
    assert model.summary.family == "binomial"
    assert 0 < found.min() < found.max() < 1
    assert log_loss(new_y, found) < 1.03 * log_loss(new_y, logistic)

    validation = model.summary.validation
    assert validation.log_loss == pytest.approx(log_loss(*model.held_out.T))
    assert validation.auc == pytest.approx(roc_auc_score(*model.held_out.T))
    assert validation.deviance == pytest.approx(2 * validation.log_loss)


LEAKS = {
    "a multiple": lambda y, _: 1.2 * y,
    "a rounded log": lambda y, _: np.log(y).round(3),
    "a strong but honest feature": lambda y, random: y + 0.1 * y.std() * random.normal(size=len(y)),
}


@pytest.mark.parametrize("kind", LEAKS)
def test_a_feature_that_gives_the_target_away_is_named(kind):
    random = np.random.default_rng(0)
    x = random.normal(size=80)
    y = 100 * norm.cdf(x + random.normal(size=80))
    columns = np.column_stack([x, LEAKS[kind](y, random)])
    model = fit(columns, y, features=["x", "with_tax"], smoother="kernel")
    leaks = [each.message for each in model.summary.warnings if each.code == "target_leak"]
    assert [message.split()[0] for message in leaks] == ([] if "honest" in kind else ["'with_tax'"])


def test_a_date_that_only_one_answer_has_is_named():
    random = np.random.default_rng(0)
    has_left = random.random(80) < 0.4
    left_on = np.where(has_left, random.integers(0, 365, 80), np.nan)
    x = np.column_stack([random.normal(size=80), left_on])
    features = ["x", Feature("left_on", origin=0.0)]
    model = fit(x, has_left, features=features, missing="learn", smoother="kernel")
    assert warning(model, "target_leak").startswith("'left_on'")


@pytest.mark.slow
def test_an_unbiased_fit_has_no_warning(segments):
    assert not warning_codes(segments[0])
