"""Plots of the fit at its training rows."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from app.models.catalog import Served
from app.plots.canvas import GREY, VERMILION, cloud, label, positions
from engine.service_api import Floats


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
    figure.set_size_inches(6, 4.6)
    axes, target, r_squared = (
        figure.subplots(),
        label(served.record.target),
        served.record.summary.r_squared,
    )
    cloud(axes, fitted, y)
    axes.axline((float(fitted.mean()),) * 2, slope=1, color=VERMILION, linewidth=1)
    axes.set(xlabel=f"Fitted {target}", ylabel=f"Observed {target}")
    axes.set_title(
        "Observed against fitted" + ("" if r_squared is None else f", R² = {r_squared:.3f}")
    )


def curve(figure: Figure, served: Served, x: Floats, y: Floats) -> None:
    """For a model of one number or date."""
    figure.set_size_inches(7.5, 4.4)
    axes, encoding = figure.subplots(), served.record.encodings[0]
    x, y = x[known := ~np.isnan(x[:, 0])], y[known]
    cloud(axes, positions(axes.xaxis, encoding, x[:, 0]), y)
    grid = np.linspace(x.min(), x.max(), 300)
    across = positions(axes.xaxis, encoding, grid)
    mean: Any = served.predictor.predict(grid[:, None], interval="confidence")
    new: Any = served.predictor.predict(grid[:, None], interval="prediction")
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
    axes.plot(across, new.lower, color=GREY, lw=0.8, ls="--", label="95% prediction band")
    axes.plot(across, new.upper, color=GREY, lw=0.8, ls="--")
    axes.set(ylabel=label(served.record.target), title="The fit")
    figure.legend(loc="outside lower center", ncols=3)
