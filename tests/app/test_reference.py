"""R's results and the paper's, over HTTP. The tolerances are in tests/reference/README.md."""

import numpy as np
import pytest

from tests.support.data import CASES, EXAMPLES, OZONE_TEST_ROWS, example, wendelberger_surface


@pytest.fixture(scope="session")
def tables(api, ozone):
    return {"ozone": ozone, "wendelberger": api.example("wendelberger")}


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_case(api, tables, case):
    table, expected = case["data"].removesuffix(".csv"), case["expect"]
    model = api.fit(tables[table], **case["fit"])
    assert model["iterations"] == pytest.approx(expected["iterations"], abs=1, rel=1e-3)
    found = model | {"bandwidths": list((model["bandwidths"] or {}).values())}
    for field in {"bandwidths", "penalty", "initial_df", "criterion_value"} & set(expected):
        assert found[field] == pytest.approx(expected[field], rel=1e-3)

    fixed = api.fit(tables[table], **case["fit"] | {"iterations": expected["iterations"]})
    tolerance = 1e-3 * example(table)[1].std(ddof=1)
    assert fixed["df"] == pytest.approx(expected["df"], abs=0.01)
    assert fixed["residual_std"] == pytest.approx(expected["residual_std"], abs=tolerance)
    predictions = api.predict(fixed, case["new"])["predictions"]
    assert predictions == pytest.approx(expected["predictions"], abs=tolerance)


def test_the_papers_summary_of_ozone(ozone_model):
    assert ozone_model["iterations"] == 64
    assert round(ozone_model["initial_df"], 2) == 2.06
    assert round(ozone_model["df"], 2) == 20.42
    assert round(ozone_model["residual_std"], 3) == 3.946


@pytest.mark.slow
def test_the_papers_fifty_splits_of_ozone(api):
    header, *lines = (EXAMPLES / "ozone.csv").read_text().splitlines()
    x, y, _ = example("ozone")
    errors = []
    for test in OZONE_TEST_ROWS:
        train = api.upload("\n".join([header, *np.delete(lines, test)]))
        model = api.fit(train, "O3", smoother="kernel")
        errors.append(np.mean((api.predict(model, x[test].tolist())["predictions"] - y[test]) ** 2))
    assert errors[0] == pytest.approx(22.90836, abs=1e-3)
    assert round(np.mean(errors), 2) == 14.98


@pytest.mark.parametrize(
    ("criterion", "k", "error"), [("gcv", 425, 0.05784), ("aicc", 247, 0.05832)]
)
def test_the_papers_surface(api, tables, criterion, k, error):
    model = api.fit(tables["wendelberger"], "z", smoother="thin_plate", df=1.1, criterion=criterion)
    grid = np.mgrid[1:51, 1:51].reshape(2, -1).T / 51
    predictions = api.predict(model, grid.tolist())["predictions"]
    assert model["iterations"] == k
    assert np.abs(predictions - wendelberger_surface(grid)).mean() == pytest.approx(error, abs=1e-5)
