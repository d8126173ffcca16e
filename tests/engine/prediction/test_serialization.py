import numpy as np
import pytest

import engine
from engine import DataError, Feature
from engine.prediction.serialization import from_arrays, to_arrays
from tests.support.data import wendelberger
from tests.support.fits import PILOTS, fit

X, Y, _ = wendelberger(90)
X = np.insert(X, 1, np.arange(90) % 3, axis=1)
FEATURES = ["a", Feature("kind", 3), "b"]


@pytest.mark.parametrize("settings", [*PILOTS.values(), {"df": 2, "rank": 30}], ids=str)
def test_a_predictor_survives_as_arrays(settings):
    before = fit(X, Y, features=FEATURES, **settings).predictor
    after = from_arrays(to_arrays(before))
    for interval in ("confidence", "prediction"):
        first, second = (each.predict(X, interval=interval) for each in (before, after))
        assert first.upper == pytest.approx(second.upper, rel=1e-9)


@pytest.mark.parametrize("smoother", ["kernel", "matern", "auto"])
@pytest.mark.parametrize("missing", ["error", "learn"])
def test_any_array_missing_misshapen_or_not_finite_is_refused(smoother, missing):
    arrays = to_arrays(fit(X, Y, features=FEATURES, smoother=smoother, missing=missing).predictor)
    for name, array in arrays.items():
        damaged = [{n: a for n, a in arrays.items() if n != name}, arrays | {name: array[None]}]
        if array.size:
            damaged.append(arrays | {name: array + np.inf})
        if array.size and (missing, name) != ("learn", "predictor.background"):
            damaged.append(arrays | {name: array * np.nan})
        for each in damaged:
            with pytest.raises(DataError):
                from_arrays(each)


@pytest.mark.slow
def test_cells_survive_as_arrays_and_an_index_out_of_place_is_refused():
    random = np.random.default_rng(0)
    x = np.column_stack([random.random((6500, 2)), random.integers(0, 3, 6500)])
    y = np.sin(90 * x[:, 0]) * np.sin(70 * x[:, 1]) + x[:, 2] + 0.1 * random.normal(size=6500)
    model = fit(x, y, features=["a", "b", Feature("kind", 3)])
    arrays = to_arrays(model.predictor)
    assert model.summary.algorithm == "cells"
    first, second = (
        each.predict(x[:50], interval="prediction")
        for each in (model.predictor, from_arrays(arrays))
    )
    assert first.upper == pytest.approx(second.upper, rel=1e-9)
    for name, array in arrays.items():
        for shift in (-(10**7), 10**7) if array.size and array.dtype.kind == "i" else ():
            with pytest.raises(DataError):
                from_arrays(arrays | {name: np.asarray(array + shift)})


def test_the_public_names_stay():
    assert set(engine.__all__) >= {
        *("fit", "Settings", "CrossValidation", "Selection", "Feature", "Budget"),
        *("Model", "Prediction", "EngineError", "SettingsError", "DataError", "CostError"),
    }
