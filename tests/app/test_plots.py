from xml.etree import ElementTree

import numpy as np
import pytest

from app.plots.calibration import binned
from tests.support.data import wendelberger
from tests.support.policies import policies, upload
from tests.support.tables import as_csv, assert_problem, shop

NAMES = {"price": "<b>$a^{$ & co</b>", "city": "都市 Город", "day": "_day", "sales": r"$\bad$"}
LABELS = {
    "residuals": ["Row", r"Fitted $\bad$"],
    "fit": [r"Observed $\bad$"],
    "path": ["GCV", "Iterations k"],
    "effects": [NAMES["price"], NAMES["city"], "Zürich"],
    "surface": ["_day"],
    "selection": [NAMES["price"], "Stage"],
}


@pytest.fixture(scope="session")
def plots(api):
    dataset = api.upload(as_csv({NAMES.get(name, name): each for name, each in shop().items()}))
    return f"/models/{api.fit(dataset, NAMES['sales'], df=1.5, selection={})['id']}/plots"


def texts(response):
    assert response.headers["content-type"] == "image/svg+xml", response.text
    return [each.text for each in ElementTree.fromstring(response.content).findall(".//{*}text")]


@pytest.mark.parametrize("kind", LABELS)
def test_each_plot_shows_the_users_names_as_typed(api, plots, kind):
    assert set(LABELS[kind]) <= set(texts(api.get(f"{plots}/{kind}")))
    assert api.get(f"{plots}/{kind}?format=png").content.startswith(b"\x89PNG")


def test_a_surface_takes_any_two_features(api, plots):
    response = api.get(f"{plots}/surface", params={"x": "open", "y": NAMES["city"]})
    assert {"open", "Oslo"} <= set(texts(response))
    assert_problem(api.get(f"{plots}/surface?x=opem"), 422, "'open'")


@pytest.mark.slow
def test_one_feature_gets_its_curve_and_many_rows_stay_a_small_file(api):
    x, y, _ = wendelberger(30_000)
    model = api.fit(api.upload(as_csv({"x": x[:, 0], "y": y})), "y", df=2)
    response = api.get(f"/models/{model['id']}/plots/fit")
    assert "95% confidence band" in texts(response)
    assert len(response.content) < 300_000
    for kind in ("surface", "selection"):
        assert_problem(api.get(f"/models/{model['id']}/plots/{kind}"), 422, "plot_not_applicable")


@pytest.mark.parametrize("kind", LABELS)
def test_a_constant_target_fails_no_plot(api, kind):
    dataset = api.upload(as_csv({"a": [1, 4, 2, 8, 5], "b": [2, 1, 7, 3, 9], "y": [3] * 5}))
    model = api.fit(dataset, "y", df=1.5, selection={} if kind == "selection" else None)
    assert texts(api.get(f"/models/{model['id']}/plots/{kind}"))


@pytest.mark.slow
def test_held_out_rows_are_plotted_where_there_are_some(api, plots):
    model = api.fit(api.upload(as_csv(shop())), "sales")
    title = f"On 120 held-out rows, R² = {model['validation']['r_squared']:.3f}"
    assert title in texts(api.get(f"/models/{model['id']}/plots/validation"))
    assert "Mean observed sales" in texts(api.get(f"/models/{model['id']}/plots/calibration"))
    for kind in ("validation", "calibration"):
        assert_problem(api.get(f"{plots}/{kind}"), 422, "plot_not_applicable")


def test_calibration_bins_show_a_bias_and_keep_ties_together():
    random = np.random.default_rng(0)
    predicted = random.random(10_000)
    bins = binned(2 * predicted + random.normal(size=10_000), predicted)
    assert bins.std_errors == pytest.approx(np.full(20, 500**-0.5), rel=0.15)
    assert (np.abs(bins.observed - 2 * bins.predicted) < 4 * bins.std_errors).all()
    tied = np.repeat([1.0, 5.0], [950, 50])
    assert binned(tied + 1, tied).observed.tolist() == [2, 6]


@pytest.mark.slow
@pytest.mark.parametrize(("no", "yes"), [("$a^{$", "<b>$x$"), (0, 1)])
def test_plots_of_a_yes_no_target_speak_of_probabilities(api, no, yes):
    table = policies()
    table["lapsed"] = np.where(table["lapsed"] == "Yes", yes, no)
    named = {} if yes == 1 else {"positive": yes}
    model = api.fit(upload(api, table), "lapsed", features=["age"], **named)
    path = f"/models/{model['id']}/plots"
    event = f"that lapsed is {yes}"
    assert f"Predicted probability {event}" in texts(api.get(f"{path}/calibration"))
    assert f"Mean probability {event}" in " ".join(texts(api.get(f"{path}/effects")))
    assert "95% prediction band" not in texts(api.get(f"{path}/fit"))
    assert "Held-out deviance" in texts(api.get(f"{path}/path"))


@pytest.mark.slow
def test_a_curve_with_an_exposure_is_of_the_rate(api):
    table = policies().eval("days = 365 * years")
    model = api.fit(upload(api, table), "claims", features=["age"], exposure="days")
    shown = texts(api.get(f"/models/{model['id']}/plots/fit"))
    assert "Predicted claims per unit of days" in shown
    assert "0.01" in shown or "0.010" in shown  # the points are rates too, so the axis is theirs


@pytest.mark.slow
def test_the_stopping_plot_has_short_labels_and_says_when_it_has_no_curve(api, ozone):
    model = api.fit(ozone, "O3", df=1.001)
    assert {"1k", "1M"} <= set(texts(api.get(f"/models/{model['id']}/plots/path")))
    model = api.fit(
        api.upload(as_csv({"x": [1, 2, 4, 7], "y": [3, 1, 4, 1]})), "y", bandwidths=0.01
    )
    assert "already fits as closely as is allowed." in texts(
        api.get(f"/models/{model['id']}/plots/path")
    )
