"""Quantiles of a new observation, through every way to predict."""

import io

import numpy as np
import pandas as pd
import pytest

from ibr_client import Client
from tests.support.policies import FEATURES, policies, scored
from tests.support.processes import ibr

NEW = policies(20, seed=1)[[*FEATURES, "years"]]
ASKED = [0.9, 0.1, 0.5]
COLUMNS = ["quantile_0.9", "quantile_0.1", "quantile_0.5"]


@pytest.fixture(scope="module")
def expected(api, claims_model):
    return api.predict(claims_model, NEW.to_dict("records"), quantiles=ASKED)["quantiles"]


def test_they_come_in_the_order_asked_and_hold_their_share(api, claims_model):
    rows = policies(2000, seed=2)
    answer = api.predict(claims_model, rows.to_dict("records"), quantiles=ASKED)
    high, low, middle = quantiles = np.array(answer["quantiles"]).T
    assert (quantiles == quantiles.round()).all()
    assert ((low <= middle) & (middle <= high)).all()
    # A count often equals its quantile, so the probability lies between these two shares.
    for probability, values in zip(ASKED, quantiles, strict=True):
        below, up_to = (rows.claims < values).mean(), (rows.claims <= values).mean()
        assert below - 0.03 < probability < up_to + 0.03


@pytest.mark.parametrize("value", ["0.9,0.1,0.5", "[0.9, 0.1, 0.5]", ASKED])
def test_a_query_takes_commas_json_or_repeats(api, claims_model, expected, value):
    for route in ("predict", "invocations"):
        path, file = f"/models/{claims_model['id']}/{route}", NEW.to_csv(index=False)
        answer = api.ok("POST", path, content=file, params={"quantiles": value})
        assert answer["quantiles"] == expected


def test_tables_get_a_column_for_each(api, server, claims_model, expected):
    request = {"quantiles": ASKED, "rows": NEW.to_dict("records"), "explain": True}
    path = f"/models/{claims_model['id']}/predict"
    as_csv = pd.read_csv(
        io.StringIO(api.post(path, json=request, headers={"Accept": "text/csv"}).text)
    )
    with Client(server.url) as client:
        model = client.model(claims_model["id"])
        from_client = model.predict(NEW, quantiles=np.array(ASKED), explain=True)
    assert list(from_client.columns) == list(as_csv.columns)
    for table in (as_csv, from_client, scored(api, claims_model, NEW, quantiles=ASKED)[1]):
        assert table[COLUMNS].to_numpy().tolist() == expected


def test_both_protocols_take_them_as_parameters(api, claims_model, expected):
    model, rows = claims_model["id"], NEW.to_numpy().tolist()
    request = {"instances": rows, "params": {"quantiles": ASKED}}
    assert api.ok("POST", f"/models/{model}/invocations", json=request)["quantiles"] == expected
    request = {"inputs": [{"name": "x", "datatype": "BYTES", "shape": [20, 3], "data": rows}]}
    path = f"/v2/models/{model}/infer"
    answer = api.ok("POST", path, json=request | {"parameters": {"quantiles": "0.9,0.1,0.5"}})
    tensor = answer["outputs"][1]
    assert (tensor["name"], tensor["shape"]) == ("quantiles", [20, 3])
    assert tensor["data"] == np.ravel(expected).tolist()
    api.ok("POST", path, 400, json=request | {"outputs": [{"name": "quantiles"}]})


@pytest.mark.parametrize(
    "value",
    [[], [0], [1], [90], [True], [0.5, 0.5], "high", "nan", [n / 200 for n in range(1, 102)]],
)
def test_other_than_a_few_probabilities_are_refused(api, claims_model, value):
    request = {"model": claims_model["id"], "rows": [[30, "north", 1]], "quantiles": value}
    assert "quantiles" in api.ok("POST", "/predict", 422, json=request)["detail"]


def test_the_command_line_fits_rates_and_probabilities(server, name, tmp_path):
    file = tmp_path / "policies.csv"
    policies().to_csv(file, index=False)
    fit = ("fit", file, "--url", server.url, "--features", "age,region", "--name", name)
    rate = ("--target", "claims", "--exposure", "years", "--wild-targets", "keep")
    done = ibr(*fit, *rate, "--family", "tweedie", "--tweedie-power", 1.2)
    assert "Family: tweedie; exposure: years" in done.stdout, done.stderr
    done = ibr("predict", name, file, "--url", server.url, "--quantiles", "0.9,0.1,0.5")
    assert list(pd.read_csv(io.StringIO(done.stdout)).columns[-4:-1]) == COLUMNS
    assert "total_ratio" in done.stderr
    done = ibr(*fit, "--target", "status", "--positive", "left", "--name", f"{name}-2")
    assert "Family: binomial; 'left' counts as 1" in done.stdout, done.stderr
    assert "AUC" in done.stdout
