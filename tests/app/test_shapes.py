"""Fixed directions and interactions, through the service."""

import numpy as np
import pytest

from ibr_client import Client
from tests.support.data import EXAMPLES
from tests.support.processes import ibr
from tests.support.tables import as_csv, assert_problem

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def people(api):
    random = np.random.default_rng(0)
    age, bmi = random.uniform(20, 60, 150), random.uniform(20, 40, 150)
    smokes = random.random(150) < 0.4
    charges = 0.6 * age + smokes * (bmi - 20) + np.sin(age) + random.normal(size=150)
    days = np.datetime64("2024-01-01") + random.integers(0, 9, 150)
    smoker = np.where(smokes, "yes", "no")
    return api.upload(
        as_csv({"age": age, "bmi": bmi, "smoker": smoker, "day": days, "charges": charges})
    )


@pytest.fixture(scope="module")
def model(api, people):
    return api.fit(people, "charges", monotone={"Age": "increasing"})


def test_a_direction_holds_after_export_and_import(api, model):
    assert model["settings"]["monotone"] == {"age": "increasing"}
    exported = api.get(f"/models/{model['id']}/export").content
    imported = api.ok("POST", "/models/import", 201, files={"file": exported})
    rows = [{"age": age, "bmi": 33, "smoker": "yes", "day": "2024-01-03"} for age in range(120)]
    found = api.ok("POST", f"/models/{imported['id']}/predict", json={"rows": rows})["predictions"]
    assert np.diff(found).min() > -1e-9
    assert found[60] - found[20] == pytest.approx(24, abs=4)


def test_the_summary_states_the_directions(server, model):
    with Client(server.url) as client:
        assert "Fixed directions: age increasing" in client.model(model["id"]).summary()


@pytest.mark.parametrize(
    ("directions", "words"),
    [
        (["temp=increasing", "temp=decreasing"], "two directions"),
        (["temp=increasing,vis=decreasing"], "once for each feature"),
        (["temp"], "FEATURE=DIRECTION"),
    ],
)
def test_the_command_line_refuses_unclear_directions(server, directions, words):
    flags = [f"--monotone={each}" for each in directions]
    done = ibr("fit", EXAMPLES / "ozone.csv", "--target", "O3", *flags, url=server.url)
    assert done.returncode != 0
    assert words in done.stderr


@pytest.mark.parametrize("feature", ["smoker", "day", "charges"])
def test_only_a_feature_that_is_a_number_can_have_a_direction(api, people, feature):
    request = {"dataset": people["id"], "target": "charges", "monotone": {feature: "increasing"}}
    assert_problem(api.post("/fits", json=request), 422, "choose among ['age', 'bmi']")


def test_the_strongest_interaction_is_named_and_plotted_first(api, model):
    found = api.ok("GET", f"/models/{model['id']}/effects")
    assert max(found["effects"], key=lambda each: each["share"])["feature"] == "age"
    strongest = found["interactions"][0]
    assert set(strongest["features"]) == {"smoker", "bmi"}
    plot = f"/models/{model['id']}/plots/surface"
    named = dict(zip("xy", strongest["features"], strict=True))
    first, asked = (api.get(plot, params={"format": "png", **axes}).content for axes in ({}, named))
    assert first == asked
