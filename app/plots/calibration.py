"""The calibration plot: whether held-out rows come out, on average, as they were predicted."""

from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from app.models.catalog import Served
from app.plots.canvas import BLUE, HALF_SIZE, VERMILION, label
from app.plots.target_names import event
from engine.service_api import Floats

# More points than this, each with its bar, crowd half a page.
MOST_BINS = 20
# The bins number this times the root of the rows, so more rows give both more and surer points.
# It gives 100 rows four bins of 25, and 2,500 rows the most.
BINS_PER_ROOT_OF_ROWS = 0.4


class Bins(NamedTuple):
    """One entry for each bin, from the lowest predictions up."""

    predicted: Floats
    observed: Floats
    std_errors: Floats  # of their difference; NaN for a bin of one row


def binned(y: Floats, predicted: Floats) -> Bins:
    """The means in bins of about equal size. Equal predictions share a bin."""
    count = int(np.clip(BINS_PER_ROOT_OF_ROWS * len(y) ** 0.5, 1, MOST_BINS))
    # By the middle of its ties' ranks, so that a large tie does not swallow a small one beside it.
    _, value_of_row, ties = np.unique(predicted, return_inverse=True, return_counts=True)
    middles = (np.cumsum(ties) - ties / 2) / len(y)
    bin_of_row = (middles * count).astype(int)[value_of_row]
    members = [bin_of_row == each for each in np.unique(bin_of_row)]
    return Bins(
        predicted=np.array([predicted[rows].mean() for rows in members]),
        observed=np.array([y[rows].mean() for rows in members]),
        std_errors=np.array([_std_error(y[rows] - predicted[rows]) for rows in members]),
    )


def _std_error(errors: Floats) -> float:
    return float(errors.std(ddof=1) / len(errors) ** 0.5) if len(errors) > 1 else np.nan


def calibration(figure: Figure, served: Served, y: Floats, predicted: Floats) -> None:
    bins = binned(y, predicted)
    figure.set_size_inches(HALF_SIZE)
    axes = figure.subplots()
    middle = float(bins.predicted.mean())
    axes.axline((middle, middle), slope=1, color=VERMILION, linewidth=1, label="As predicted")
    axes.errorbar(
        bins.predicted,
        bins.observed,
        yerr=bins.std_errors,
        fmt="o",
        color=BLUE,
        markersize=4,
        elinewidth=1,
        label="A bin's mean ± 1 standard error",
    )
    if (happening := event(served)) is None:
        target = label(served.record.target)
        axes.set(xlabel=f"Mean predicted {target}", ylabel=f"Mean observed {target}")
    else:
        axes.set(xlabel=f"Predicted probability that {happening}", ylabel="Observed share")
    axes.set_title(f"{len(y):,} held-out rows, binned by their prediction")
    axes.locator_params(axis="x", nbins=6)
    axes.legend(loc="upper left")
