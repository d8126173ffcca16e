"""Fits of yes/no targets and of rates."""

import numpy as np
import pytest

from tests.support.policies import FEATURES, policies, upload

ROWS = [[25, "north"], [65, "south"]]


def test_a_yes_no_target_is_fitted_as_the_probability_of_yes(api, lapse_model):
    shown = [lapse_model[field] for field in ("family", "positive", "negative", "exposure")]
    assert shown == ["binomial", "Yes", "No", None]
    young, old = api.predict(lapse_model, ROWS)["predictions"]
    assert 0 < old < 0.35 < 0.75 < young < 1
    residuals = api.every(f"/models/{lapse_model['id']}/residuals")
    assert [row["observed"] for row in residuals] == list(policies().lapsed == "Yes")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "positive", "shown"), [("status", "LEFT", "left"), ("code", "1", 1)]
)
def test_positive_names_the_level_that_counts_as_one(
    api, policy_table, lapse_model, target, positive, shown
):
    model = api.fit(policy_table, target, features=FEATURES, positive=positive)
    assert model["positive"] == shown
    expected = api.predict(lapse_model, ROWS)["predictions"]
    assert api.predict(model, ROWS)["predictions"] == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize("spellings", [("TRUE", "true", "False"), ("Yes", "YES", "no")])
def test_any_case_will_do_and_gaps_are_dropped(api, spellings):
    frame = policies(60)[FEATURES]
    frame["answer"] = np.resize([*spellings, None], 60)
    model = api.fit(upload(api, frame), "answer")
    residuals = api.every(f"/models/{model['id']}/residuals")
    assert [row["observed"] for row in residuals] == [1, 1, 0] * 15
    assert "rows_dropped" in [warning["code"] for warning in model["warnings"]]


def test_an_exposure_is_no_default_feature_and_the_fitted_total_is_right(api, claims_model):
    assert (claims_model["features"], claims_model["exposure"]) == (FEATURES, "years")
    residuals = api.every(f"/models/{claims_model['id']}/residuals")
    assert [row["observed"] for row in residuals] == list(policies().claims)
    total = sum(row["fitted"] for row in residuals)
    assert total == pytest.approx(policies().claims.sum(), rel=0.01)


@pytest.mark.parametrize(
    ("fields", "code", "said"),
    [
        ({"target": "status"}, "target_not_numeric", "'stayed'"),
        ({"target": "plan", "positive": "plus"}, "target_not_numeric", "3 levels"),
        ({"target": "status", "positive": "gone"}, "invalid_positive", "'left'"),
        ({"target": "code", "positive": 3}, "invalid_positive", "1 and 2"),
        ({"target": "claims", "positive": 0}, "invalid_positive", "exactly two"),
        ({"target": "claims", "family": "binomial"}, "invalid_family", "two values"),
        ({"target": "claims", "family": "gamma"}, "invalid_family", "tweedie"),
        ({"target": "lapsed", "family": "gamma"}, "invalid_family", "above 0"),
        ({"target": "claims", "exposure": "plan"}, "exposure_not_numeric", "'plan'"),
        ({"target": "years", "exposure": "years"}, "invalid_exposure", "the target"),
        ({"exposure": "years", "weights": "years"}, "invalid_exposure", "weights"),
        ({"target": "lapsed", "exposure": "years"}, "invalid_exposure", "probability"),
        ({"exposure": "years", "smoother": "kernel"}, "invalid_settings", "kernel"),
        (
            {"target": "code", "exposure": "years", "family": "binomial"},
            "invalid_settings",
            "trial",
        ),
    ],
)
def test_what_the_columns_rule_out_is_refused_at_once(api, policy_table, fields, code, said):
    request = {"dataset": policy_table["id"], "target": "claims", "features": FEATURES} | fields
    problem = api.ok("POST", "/fits", 422, json=request)
    assert problem["code"] == code
    assert said in problem["detail"]


def test_a_level_that_only_dropped_rows_have_is_no_target(api):
    frame = policies(60)[[*FEATURES, "lapsed"]]
    frame.loc[frame.lapsed == "No", "age"] = None
    job = api.finished(api.submit(upload(api, frame), "lapsed", features=FEATURES, missing="drop"))
    assert job["error"]["code"] == "constant_target"


def test_a_wild_row_is_numbered_as_in_the_dataset(api):
    frame = policies(100)[["age"]].assign(cost=lambda table: table.age + np.sin(table.index))
    frame.loc[:4, "cost"] = None
    frame.loc[50, "cost"] = 1e6
    model = api.fit(upload(api, frame), "cost", wild_targets="drop")
    assert any("row 50 (1e+06)" in warning["message"] for warning in model["warnings"])
