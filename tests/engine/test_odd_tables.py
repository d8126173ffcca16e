"""Any small table, however odd, gives a usable model or a clear refusal."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from engine import EngineError, Feature
from engine.prediction.serialization import from_arrays, to_arrays
from tests.support.fits import fit

VALUES = {
    "normal": lambda random, n: random.normal(size=n),
    "heavy": lambda random, n: random.lognormal(sigma=4, size=n),
    "counts": lambda random, n: random.poisson(0.4, n) * 1.0,
    "one apart": lambda random, n: np.append(-1.0, random.lognormal(sigma=2, size=n - 1)),
    "huge": lambda random, n: 1e90 * random.lognormal(size=n),
    "tiny": lambda random, n: 1e-90 * random.lognormal(size=n),
}
OPTIONS = [
    {},
    {"rank": 3},
    {"criterion": "rmse"},
    {"selection": {}},
    {"max_df": 2},
    {"target_scale": "sqrt"},
    {"family": "tweedie"},
]


def is_justified(refusal, x, y, smoother, options):
    """Whether the table or the request has the fault that the refusal names."""
    if refusal.code == "invalid_target_scale":
        return y.min() < 0
    if refusal.code == "invalid_family":
        return y.min() < 0 or not y.any()
    if "family" in options and smoother != "auto" and refusal.code == "invalid_settings":
        return True
    if refusal.code == "no_features":
        return all(len(np.unique(column)) == 1 for column in x.T)
    held_out_by = options.get("groups", options.get("time"))
    if held_out_by is not None and len(np.unique(held_out_by)) < 3:
        return refusal.code in ("too_few_groups", "too_few_times", "too_few_rows")
    # Too few to split, or for a spline's polynomial, which has a term for each level.
    is_short = len(y) <= 5 or (smoother == "duchon" and len(y) <= 13)
    return is_short and refusal.code in ("too_few_rows", "invalid_settings")


@pytest.mark.slow
@settings(max_examples=50)
@given(
    st.sampled_from([3, 5, 13, 70]),
    st.lists(st.sampled_from([*VALUES, "category", "many levels", "date"]), min_size=1, max_size=5),
    st.sampled_from(list(VALUES)),
    st.sampled_from([0, 0.1, 0.7]),
    st.sampled_from([None, "groups", "time", "weights"]),
    st.sampled_from(["auto", "kernel", "duchon"]),
    st.sampled_from(OPTIONS),
)
def test_a_model_or_a_refusal(rows, kinds, target, gaps, extra, smoother, options):
    random, columns, features = np.random.default_rng(rows), [], []
    for at, kind in enumerate(kinds):
        levels = {"category": 3, "many levels": 700}.get(kind, 0)
        columns.append(
            VALUES[kind](random, rows)
            if kind in VALUES
            else random.integers(0, levels or 900, rows)
        )
        features.append(Feature(f"x{at}", levels, 0.0 if kind == "date" else None))
    x = np.where(random.random((rows, len(kinds))) < gaps, np.nan, np.column_stack(columns))
    options = options | ({extra: random.integers(1, 9, rows)} if extra else {})
    y = VALUES[target](random, rows)
    try:
        model = fit(
            x,
            y,
            features=features,
            missing="learn",
            smoother=smoother,
            **options,
        )
    except EngineError as refusal:
        assert is_justified(refusal, x, y, smoother, options), refusal  # noqa: PT017
        return
    new = np.vstack(
        [x, np.full(len(kinds), np.nan), [-1 if each.levels else 1e300 for each in features]]
    )
    predictor = from_arrays(to_arrays(model.predictor))
    for interval in ("confidence", "prediction"):
        found = predictor.predict(new[:, model.columns], interval=interval, slopes=True)
        assert np.isfinite([found.values, found.lower, found.upper, found.std_errors]).all()
        assert ((found.lower <= found.values) & (found.values <= found.upper)).all()
