"""Plots of how k and the features were chosen."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from app.plots.canvas import BLUE, VERMILION, label
from engine.service_api import Floats, Path, SelectionResult

MOST_FEATURES = 30
# A curve with fewer points than this shows each, lest its straight pieces pass for data.
MOST_MARKED_POINTS = 12
_SPELLINGS = {"aicc": "AICc", "gmdl": "gMDL", "deviance": "Held-out deviance"}


def _spelled(criterion: str) -> str:
    return _SPELLINGS.get(criterion, criterion.upper())


def path(figure: Figure, found: Path, criterion: str) -> None:
    chosen = found.iterations.index(found.chosen)
    curves = {
        _spelled(criterion): np.array(found.criteria.get(criterion, found.df), dtype=float),
        "Degrees of freedom": np.array(found.df),
    }
    panels = figure.subplots(1, 2, sharex=True)
    for axes, (name, values) in zip(panels, curves.items(), strict=True):
        known = np.isfinite(values)  # the deviance is known only at the k that were tried
        style = "o-" if known.sum() < MOST_MARKED_POINTS else "-"
        axes.plot(np.array(found.iterations)[known], values[known], style, color=BLUE, markersize=3)
        axes.axvline(found.chosen, color=VERMILION, linewidth=0.8, linestyle="--")
        axes.plot(found.chosen, values[chosen], "o", color=VERMILION)
        axes.set(xscale="log", xlabel="Iterations k", ylabel=name)
        if not known.any():
            _note(axes, f"{name} is undefined:\nthe fit passes through every row.")
    _label_iterations(panels[0], found.iterations[0], found.iterations[-1])
    _zoom_to_dip(panels[0], curves[_spelled(criterion)], chosen)
    if len(found.iterations) == 1 and not panels[0].texts:
        _note(
            panels[0],
            "There was no k to choose from: the first\nalready fits as closely as is allowed.",
        )
    panels[0].set_title(f"{_spelled(criterion)} against k, with k = {found.chosen:,} marked")
    panels[1].set_title(f"The fit has {found.df[chosen]:,.1f} degrees of freedom")


def _note(axes: Axes, text: str) -> None:
    axes.text(0.5, 0.25, text, ha="center", transform=axes.transAxes, backgroundcolor="white")


def _label_iterations(axes: Axes, first: int, last: int) -> None:
    """At most seven short labels, such as 10k and 1M."""
    axes.set_xlim(first / 1.3, last * 1.3)
    steps = (1, 2, 5) if last < 100 * first else (1,)
    ticks = [k for power in range(13) for step in steps if first <= (k := step * 10**power) <= last]
    ticks = ticks[:: -(-len(ticks) // 7)] if len(ticks) > 1 else sorted({first, last})
    axes.set_xticks(ticks, list(map(EngFormatter(sep=""), ticks)))
    axes.minorticks_off()


def _zoom_to_dip(axes: Axes, values: Floats, chosen: int) -> None:
    """A criterion shoots up as the df near the rows, which would flatten all the rest."""
    finite = values[np.isfinite(values)]
    if len(finite) > 1 and np.isfinite(values[chosen]):
        top = max(finite[0], values[chosen], np.quantile(finite, 0.6))
        if (span := top - finite.min()) > 0:
            axes.set_ylim(
                finite.min() - 0.08 * span, min(top + 0.3 * span, finite.max() + 0.08 * span)
            )


def selection(figure: Figure, found: SelectionResult) -> None:
    stages = found.scores + ([found.rejected] if found.rejected else [])
    names = list(dict.fromkeys([*found.order, *found.scores[0]]))[:MOST_FEATURES]
    table = np.array([[stage.get(name) for name in names] for stage in stages], dtype=float)
    figure.set_size_inches(max(6, 0.75 * len(names) + 2), 0.45 * len(stages) + 1.9)
    axes = figure.subplots()
    # Shaded by rank: the first stage's scores would otherwise use up the whole scale.
    ranks = np.where(
        np.isnan(table), np.nan, table.ravel().argsort().argsort().reshape(table.shape)
    )
    axes.imshow(ranks, cmap="Blues_r", aspect="auto", vmin=-0.6 * np.isfinite(table).sum() - 1)
    for (stage, column), value in np.ndenumerate(table):
        if np.isfinite(value):
            entered = stage == column < len(found.order)
            frame = {"boxstyle": "round", "fc": "white", "ec": VERMILION, "lw": 1.5}
            style: dict[str, Any] = {"weight": "bold", "bbox": frame} if entered else {}
            axes.text(column, stage, f"{value:.4g}", ha="center", va="center", size=8.5, **style)
    axes.set_xticks(range(len(names)), [label(name, 20) for name in names], rotation=30, ha="right")
    steps = [str(stage + 1) if stage < len(found.order) else "none" for stage in range(len(stages))]
    axes.set_yticks(range(len(stages)), steps)
    axes.set(xlabel="Feature added", ylabel="Stage")
    axes.set_title(f"Forward selection by {_spelled(found.criterion)}: the lowest score enters")
    axes.grid(False)
