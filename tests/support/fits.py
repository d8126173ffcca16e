"""Short ways to fit in tests."""

import engine

PILOTS = {
    "gaussian": {"smoother": "kernel"},
    "triangle": {"smoother": "kernel", "kernel": "triangle"},
    "thin_plate": {"smoother": "thin_plate", "df": 1.1},
    "duchon": {"smoother": "duchon", "df": 1.1},
    "matern": {"smoother": "matern"},
    "auto": {},
}


def fit(x, y, *, features=None, weights=None, progress=None, budget=None, **settings):
    return engine.fit(
        x,
        y,
        engine.Settings(**settings),
        features=features,
        weights=weights,
        progress=progress,
        budget=budget,
    )


def warning_codes(model):
    return [warning.code for warning in model.summary.warnings]
