"""Plots of the fit at its training rows."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from app.models.catalog import Served
from app.plots import target_names
from app.plots.canvas import GREY, HALF_SIZE, VERMILION, cloud, label, positions
from engine.service_api import Floats

MOST_CURVE_POINTS = 1500
_HELD_OUT = {"rows": "held-out rows", "groups": "rows of held-out groups", "time": "later rows"}


def residuals(figure: Figure, served: Served, rows: Floats, y: Floats, fitted: Floats) -> None:
    target = label(served.record.target)
    by_row, by_fitted = figure.subplots(1, 2, sharey=True)
    for axes, across, name in ((by_row, rows, "Row"), (by_fitted, fitted, f"Fitted {target}")):
        cloud(axes, across, y - fitted)
        axes.axhline(0, color=VERMILION, linewidth=1)
        axes.set_xlabel(name)
        axes.locator_params(axis="x", nbins=5)
    by_row.set(ylabel=f"Residual of {target}", title="Residuals by row")
    by_fitted.set_title("Residuals against fitted values")


def observed_against_fitted(figure: Figure, served: Served, y: Floats, fitted: Floats) -> None:
    title = "Observed against fitted" + _with_r_squared(served.record.summary.r_squared)
    _against_the_diagonal(figure, served, y, fitted, "Fitted").set_title(title)


def observed_against_held_out(figure: Figure, served: Served, y: Floats, predicted: Floats) -> None:
    validation = served.record.summary.validation
    what = _HELD_OUT[validation.scheme if validation else "rows"]
    title = f"On {len(y):,} {what}"
    if validation and validation.auc is not None and target_names.has_two_values(served):
        title += f", AUC = {validation.auc:.3f}"
    elif validation:
        title += _with_r_squared(validation.r_squared)
    _against_the_diagonal(figure, served, y, predicted, "Predicted").set_title(title)


def _with_r_squared(r_squared: float | None) -> str:
    return "" if r_squared is None else f", R² = {r_squared:.3f}"


def _against_the_diagonal(
    figure: Figure, served: Served, y: Floats, ours: Floats, name: str
) -> Axes:
    figure.set_size_inches(HALF_SIZE)
    axes, target = figure.subplots(), label(served.record.target)
    cloud(axes, ours, y)
    axes.axline((float(ours.mean()),) * 2, slope=1, color=VERMILION, linewidth=1)
    event = target_names.event(served)
    predicted = target if event is None else f"probability that {event}"
    axes.set(xlabel=f"{name} {predicted}", ylabel=f"Observed {target}")
    return axes


def curve(figure: Figure, served: Served, x: Floats, y: Floats) -> None:
    """For a model of one number or date."""
    axes, encoding = figure.subplots(), served.record.encodings[0]
    x, y = x[known := ~np.isnan(x[:, 0])], y[known]
    cloud(axes, positions(axes.xaxis, encoding, x[:, 0]), y)
    # At the rows' own dates if they are few: between those, a calendar's effects mean nothing.
    grid = np.unique(x)
    if encoding.origin is None or not 50 < len(grid) <= MOST_CURVE_POINTS:
        grid = np.linspace(x.min(), x.max(), 600)
    across = positions(axes.xaxis, encoding, grid)
    mean: Any = served.predictor.predict(grid[:, None], interval="confidence")
    axes.plot(across, mean.values, color=VERMILION, label="Fit")
    axes.fill_between(
        across,
        mean.lower,
        mean.upper,
        color=VERMILION,
        alpha=0.25,
        lw=0,
        label="95% confidence band",
    )
    # For two values that band would fill the plot, and with an exposure each row has its own.
    if target_names.has_two_values(served) or served.record.exposure is not None:
        axes.set_ylabel(target_names.prediction(served, averaged=False))
    else:
        new: Any = served.predictor.predict(grid[:, None], interval="prediction")
        axes.plot(across, new.lower, color=GREY, lw=0.8, ls="--", label="95% prediction band")
        axes.plot(across, new.upper, color=GREY, lw=0.8, ls="--")
        axes.set_ylabel(label(served.record.target))
    axes.set_title("The fit")
    figure.legend(loc="outside lower center", ncols=3)
