"""Each family against scikit-learn's, and with everything else that a fit can be given."""

import numpy as np
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, TweedieRegressor
from sklearn.metrics import log_loss, mean_tweedie_deviance

from engine import EngineError
from engine.inputs.sample import checked_sample
from engine.service_api import from_arrays, to_arrays
from engine.targets.families import named_family
from tests.support.fits import fit

pytestmark = pytest.mark.threaded

POWERS = {"poisson": 1, "tweedie": 1.5, "gamma": 2}
# From a generator and the linear predictor, a target of each family.
FAMILIES = {
    "binomial": lambda random, m: 1.0 * (random.random(len(m)) < expit(2 * m)),
    "poisson": lambda random, m: 1.0 * random.poisson(np.exp(m)),
    "tweedie": lambda random, m: random.gamma(random.poisson(np.exp(m / 2)), np.exp(m / 2)),
    "gamma": lambda random, m: random.gamma(3, np.exp(m) / 3),
}


def table(family, rows, seed=0):
    random = np.random.default_rng(seed)
    x = random.uniform(-1.5, 1.5, (rows, 2))
    return x, FAMILIES[family](random, 0.8 * x[:, 0] - 0.3 * x[:, 1])


def their_deviance(family, y, means):
    if family == "binomial":
        return 2 * log_loss(y, means)
    return mean_tweedie_deviance(y, means, power=POWERS[family])


@pytest.fixture(scope="module", params=FAMILIES)
def fitted(request):
    family = request.param
    x, y = table(family, 300)
    return family, x, y, fit(x, y, family=family)


def test_a_linear_truth_is_fitted_as_well_as_by_a_glm(fitted):
    family, x, y, model = fitted
    new, new_y = table(family, 5000, seed=1)
    if family == "binomial":
        theirs = LogisticRegression(C=1e6).fit(x, y).predict_proba(new)[:, 1]
    else:
        theirs = TweedieRegressor(power=POWERS[family], alpha=0).fit(x, y).predict(new)
    ours = model.predict(new).values
    assert their_deviance(family, new_y, ours) < 1.04 * their_deviance(family, new_y, theirs)


def test_the_summary_reports_the_family_and_its_held_out_figures(fitted):
    family, _, y, model = fitted
    summary = model.summary
    observed, predicted = model.held_out.T
    assert (summary.family, summary.criterion) == (family, "deviance")
    assert summary.validation.deviance == pytest.approx(their_deviance(family, observed, predicted))
    assert summary.validation.total_ratio == pytest.approx(predicted.sum() / observed.sum())
    assert summary.validation.baseline_rmse == pytest.approx(y.std(), rel=0.02)
    assert model.fitted.sum() == pytest.approx(y.sum(), rel=0.005)


def test_slopes_are_those_of_the_mean(fitted):
    _, x, _, model = fitted
    step = np.array([1e-6, 0])
    rises = model.predict(x + step).values - model.predict(x - step).values
    assert model.predict(x, slopes=True).slopes[:, 0] == pytest.approx(rises / 2e-6, abs=1e-5)


def test_quantiles_never_cross_and_hold_their_share(fitted):
    family, _, _, model = fitted
    new, y = table(family, 5000, seed=1)
    probabilities = np.linspace(0.05, 0.95, 19)
    quantiles = model.predict(new, quantiles=probabilities.tolist()).quantiles
    assert (np.diff(quantiles) >= 0).all()
    # With ties, the probability lies between the shares below and up to the quantile.
    assert ((y[:, None] < quantiles).mean(axis=0) < probabilities + 0.06).all()
    assert ((y[:, None] <= quantiles).mean(axis=0) > probabilities - 0.06).all()
    assert (quantiles == quantiles.round()).all() == (family in ("binomial", "poisson"))


def test_it_survives_as_arrays(fitted):
    _, x, _, model = fitted
    asked = {"interval": "prediction", "quantiles": [0.2, 0.9]}
    restored = from_arrays(to_arrays(model.predictor)).predict(x, **asked)
    for name, values in vars(model.predict(x, **asked)).items():
        assert np.array_equal(getattr(restored, name), values), name


@pytest.mark.parametrize("family", FAMILIES)
def test_the_working_response_follows_the_deviances_gradient(family):
    sample = checked_sample(*table(family, 20), None, None, gaps=False)
    ours = named_family(family)
    fit_on_link = 0.5 * sample.x[:, 1]
    constant = ours.constant_fit(sample)
    above, below = (ours.deviances_at(sample, fit_on_link + h, constant) for h in (1e-6, -1e-6))
    response, weights = ours.working(sample, fit_on_link)
    scores = ours.information(constant) * weights * (response - fit_on_link)
    assert -2 * scores == pytest.approx((above - below) / 2e-6, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("given", ["groups", "time", "gaps", "rank", "criterion", "many rows"])
def test_a_link_goes_with(given):
    rows = 7000 if given == "many rows" else 300
    x, y = table("poisson", rows)
    options = {
        "groups": {"groups": np.arange(rows) // 10},
        "time": {"time": np.arange(rows)},
        "gaps": {"missing": "learn"},
        "rank": {"rank": 40},
        "criterion": {"criterion": "aicc"},
    }.get(given, {})
    if given == "gaps":
        x[::10, 1] = np.nan
    model = fit(x, y, **options)
    new, _ = table("poisson", 500, seed=1)
    truth = np.exp(0.8 * new[:, 0] - 0.3 * new[:, 1])
    found = model.predict(new, interval="confidence")
    assert model.summary.family == "poisson"
    assert np.abs(np.log(found.values / truth)).mean() < (0.05 if rows > 300 else 0.2)
    assert np.mean((found.lower < truth) & (truth < found.upper)) > 0.8


@pytest.mark.slow
def test_a_mean_is_the_exposure_times_a_rate():
    random = np.random.default_rng(0)
    x = random.uniform(-1, 1, (300, 1))
    exposures = random.uniform(0.1, 10, 300)
    model = fit(x, random.poisson(exposures * np.exp(x[:, 0])), exposure=exposures)
    rates = model.predict(x, exposure=np.ones(300)).values
    assert rates == pytest.approx(np.exp(x[:, 0]), rel=0.2)
    assert model.predict(x, exposure=exposures).values == pytest.approx(rates * exposures)
    assert model.fitted == pytest.approx(rates * exposures)

    # A long exposure tells its rate more surely, so its quantiles lie closer to its mean.
    short, long = model.predict([[0.0], [0.0]], exposure=[1, 10], quantiles=[0.9]).quantiles[:, 0]
    assert (short, long) == (pytest.approx(2, abs=1), pytest.approx(14, abs=2))
    with pytest.raises(EngineError, match="Give 'exposure'"):
        model.predict(x)


@pytest.mark.parametrize(
    ("y", "options", "remedy"),
    [
        ([0, 1, 2, 3], {"family": "binomial"}, "two values, or shares"),
        ([0, 1, 2, 3], {"family": "gamma"}, "use tweedie"),
        ([-1, 1, 2, 3], {"family": "poisson"}, "0 or more"),
        ([0, 1, 2, 3], {"family": "poisson", "smoother": "kernel"}, "use the smoother 'auto'"),
        ([0, 1, 2, 3], {"family": "poisson", "target_scale": "sqrt"}, "Remove one"),
        ([0, 1, 2, 3], {"tweedie_power": 1.2}, "set to tweedie"),
        ([0, 1, 2, 3], {"exposure": [1, 1, 0, 1]}, "positive"),
        ([0, 1, 0, 1], {"family": "binomial", "exposure": [1, 2, 3, 4]}, "as 'weights'"),
    ],
)
def test_what_a_family_cannot_fit_is_refused(y, options, remedy):
    with pytest.raises(EngineError, match=remedy):
        fit(np.arange(4.0), y, **options)
