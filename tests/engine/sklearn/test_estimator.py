import os
import pickle
import subprocess
import sys
from decimal import Decimal
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.calibration import CalibratedClassifierCV
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from engine import CostError, IBRClassifier, IBRRegressor, Settings, fit
from tests.support.data import example
from tests.support.tables import shop

EXPECTED_FAILURES = {
    f"check_sample_weight_equivalence_on_{kind}_data": "Weights are precisions, not counts: a row "
    "of weight 2 is one observation, and two copies are two, so the criteria choose another k."
    for kind in ("dense", "sparse")
}


ESTIMATORS = [IBRRegressor(), IBRRegressor("kernel", missing="error"), IBRClassifier()]


# These tables are tiny or made up, and rightly get warnings.
may_warn = pytest.mark.filterwarnings("ignore::engine.FitWarning")


@may_warn
@pytest.mark.slow
@parametrize_with_checks(
    ESTIMATORS,
    expected_failed_checks=lambda estimator: (
        {} if getattr(estimator, "smoother", None) else EXPECTED_FAILURES
    ),
    xfail_strict=True,
)
def test_scikit_learns_own_checks(estimator, check):
    if check.func.__name__ != "check_array_api_input":
        check(estimator)
        return
    # This one needs SciPy started in another mode. It raises SkipTest if it cannot run.
    subprocess.run(
        [sys.executable, "-c", "import pickle, sys; pickle.load(sys.stdin.buffer)()"],
        input=pickle.dumps(partial(check, estimator)),
        env=os.environ | {"SCIPY_ARRAY_API": "1"},
        check=True,
    )


def test_it_is_the_engines_fit():
    x, y = example("ozone")[:2]
    estimator = IBRRegressor(df=1.1).fit(x, y)
    expected = fit(x, y, Settings(df=1.1)).predict(x, interval="confidence", level=0.8)
    assert estimator.n_iter_ == 64
    assert estimator.predict(x) == pytest.approx(expected.values)
    assert estimator.predict_interval(x, 0.8, "confidence")[:, 1] == pytest.approx(expected.upper)


@pytest.mark.slow
def test_in_a_pipeline_and_a_grid_search_across_processes():
    grid = {"ibrregressor__iterations": [1, 64]}
    search = GridSearchCV(
        make_pipeline(StandardScaler(), IBRRegressor(df=1.1)), grid, cv=3, n_jobs=2
    )
    assert search.fit(*example("ozone")[:2]).best_params_ == {"ibrregressor__iterations": 64}


@may_warn
@pytest.mark.parametrize("library", [pd, pl])
def test_a_frame_with_dates_levels_and_gaps(library):
    columns = shop()
    columns["day"], columns["price"][3] = np.array(columns["day"], "datetime64[us]"), None
    frame = library.DataFrame({name: columns[name] for name in ("day", "city", "open", "price")})
    estimator = IBRRegressor().fit(frame, columns["sales"])
    estimator.predict_interval(frame)
    assert pickle.loads(pickle.dumps(estimator)).score(frame, columns["sales"]) > 0.99
    rows = {
        name: columns[name][:1].repeat(3) if name == "day" else columns[name][:1] * 3
        for name in frame.columns
    }
    lima, oslo, rome = estimator.predict(
        library.DataFrame(rows | {"city": ["Lima", "Oslo", "Rome"]})
    )
    assert (oslo - lima, lima < rome < oslo) == (pytest.approx(5, abs=0.2), True)


STEPS = pd.Series(np.arange(40) % 8)
DAYS = pd.Timestamp("2024") + pd.to_timedelta(STEPS, unit="D")


@may_warn
@pytest.mark.parametrize(
    ("fitted", "asked"),
    [
        (STEPS.astype("category"), STEPS.astype(float)),
        (STEPS > 3, (STEPS > 3).astype(int)),
        (STEPS.map(Decimal), STEPS.astype("Int64")),
        (STEPS.astype(str).astype(pd.ArrowDtype(pa.large_string())), STEPS.astype(str)),
        (DAYS - DAYS[0], (DAYS - DAYS[0]).dt.as_unit("ms")),
        (DAYS - DAYS[0], (DAYS - DAYS[0]).astype(object)),
        (DAYS.dt.date, DAYS.dt.tz_localize("Asia/Tokyo")),
        (DAYS.dt.to_period("D"), DAYS),
    ],
)
def test_equal_values_of_another_type_get_equal_predictions(fitted, asked):
    noise = np.random.default_rng(0).random(40)
    frame = pd.DataFrame({"x": fitted, "z": noise})
    estimator = IBRRegressor(df=1.5).fit(frame, STEPS + noise)
    expected = estimator.predict(frame)
    assert np.corrcoef(expected, STEPS)[0, 1] > 0.8
    assert estimator.predict(frame.assign(x=asked)) == pytest.approx(expected)
    with_gap = estimator.predict(frame.assign(x=asked.mask(STEPS.index == 0)))
    assert (with_gap[1:], 2 < with_gap[0] < 6) == (pytest.approx(expected[1:]), True)


def test_errors_cross_processes():
    error = pickle.loads(pickle.dumps(CostError("Too much.")))
    assert (type(error), error.code, str(error)) == (CostError, "too_costly", "Too much.")


@pytest.mark.slow
def test_scikit_learn_is_imported_only_on_use():
    script = "import sys; from engine import *; assert 'sklearn' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.slow
def test_the_classifier_works_with_scorers_and_calibration():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"age": random.normal(size=300), "plan": random.choice(["a", "b"], 300)})
    chances = 1 / (1 + np.exp(-2 * frame["age"] - (frame["plan"] == "a")))
    y = np.where(random.random(300) < chances, "stayed", "left")
    assert cross_val_score(IBRClassifier(), frame, y, cv=2, scoring="roc_auc").min() > 0.8
    for classifier in IBRClassifier(), CalibratedClassifierCV(IBRClassifier(), cv=2):
        assert classifier.fit(frame, y).classes_.tolist() == ["left", "stayed"]
        assert np.abs(classifier.predict_proba(frame)[:, 1] - chances).mean() < 0.06
