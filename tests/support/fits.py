"""Short ways to fit in tests."""

import numpy as np

import engine

PILOTS = {
    "gaussian": {"smoother": "kernel"},
    "triangle": {"smoother": "kernel", "kernel": "triangle"},
    "thin_plate": {"smoother": "thin_plate", "df": 1.1},
    "duchon": {"smoother": "duchon", "df": 1.1},
    "matern": {"smoother": "matern"},
    "auto": {},
}
_ARGUMENTS = (
    "features",
    "weights",
    "groups",
    "time",
    "exposure",
    "missing",
    "validate",
    "progress",
    "budget",
)


def fit(x, y, **settings):
    arguments = {name: settings.pop(name) for name in _ARGUMENTS if name in settings}
    return engine.fit(x, y, engine.Settings(**settings), **arguments)


def warning_codes(model):
    return [warning.code for warning in model.summary.warnings]


def warning(model, code):
    return next(each.message for each in model.summary.warnings if each.code == code)


def covered(model, x, y):
    """For each row, whether its 95% prediction interval holds y."""
    found = model.predict(x, interval="prediction")
    return (found.lower <= y) & (y <= found.upper)


def widths(model, x):
    found = model.predict(x, interval="prediction")
    return found.upper - found.lower


def assert_fair_intervals(model, x, y, least=0.9, widest=1.6):
    """The 95% intervals hold y, and are not much wider than its errors call for.

    Coverage alone cannot show that, since bounded or correlated errors are often all covered.
    """
    assert covered(model, x, y).mean() > least
    needed = 3.92 * np.sqrt(np.mean((y - model.predict(x).values) ** 2))
    assert np.median(widths(model, x)) < widest * needed
