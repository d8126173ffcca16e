"""Plots of what the features do."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from app.models.catalog import Served
from app.plots import target_names
from app.plots.canvas import BLUE, GREY, HALF_SIZE, WIDTH, axis_name, positions
from engine.service_api import Curve, Floats

MOST_PANELS = 24
PANELS_ACROSS, FEW_FEATURES = 4, 12
_CYCLE_TICKS: dict[str, dict[float, str]] = {
    "day": {hour / 24: f"{hour}:00" for hour in (0, 6, 12, 18)},
    "week": dict(enumerate(("Mo", "Tu", "We", "Th", "Fr", "Sa", "Su"))),
    "year": {0: "Jan", 90: "Apr", 181: "Jul", 273: "Oct"},
}


def by_share(served: Served) -> list[int]:
    found = served.effects()
    return sorted(range(len(found)), key=lambda at: -found[at].share)


def effects(figure: Figure, served: Served) -> None:
    found, width = served.effects(), len(served.features)
    order = by_share(served)
    if width > FEW_FEATURES:  # a wall of flat lines hides the few that matter
        order = order[
            : np.clip(sum(each.share >= 0.005 for each in found), PANELS_ACROSS, FEW_FEATURES)
        ]
    panels = [
        (column, name, curve)
        for column in order
        for name, curve in (found[column].parts or {"": found[column].curve}).items()
    ][:MOST_PANELS]
    across = min(len(panels), PANELS_ACROSS if len(panels) not in (5, 6, 9) else 3)
    down = -(-len(panels) // across)
    figure.set_size_inches(WIDTH, (2.3 if across > 2 else 3.2) * down + 0.6)
    grid = figure.subplots(down, across, sharey=True, squeeze=False).ravel()
    for axes, (column, name, curve) in zip(grid, panels, strict=False):
        _panel(axes, served, column, name, curve)
        share = (
            f"{found[column].share:.0%} of the fit"
            if found[column].share >= 0.005
            else "under 1% of the fit"
        )
        title = {
            "": share,
            "trend": f"Trend; with cycles, {share.removesuffix(' of the fit')}",
        }.get(name, f"Over the {name}")
        axes.set_title(title, fontsize=9, color=GREY)
    for unused in grid[len(panels) :]:
        unused.remove()
    _fit_to_curves(grid[0], [curve for _, _, curve in panels])
    figure.supylabel(target_names.prediction(served, averaged=True), fontsize=9.5)
    shown = len({column for column, _, _ in panels})
    some = f"the top {shown} of {width} features" if shown < width else "each feature"
    figure.suptitle(
        f"Partial dependence on {some}, with 95% bands", x=0.01, ha="left", fontsize=10.5
    )


def _panel(axes: Axes, served: Served, column: int, name: str, curve: Curve) -> None:
    encoding = served.record.encodings[column]
    if name in _CYCLE_TICKS:
        places = curve.grid
        axes.set_xticks(list(_CYCLE_TICKS[name]), list(_CYCLE_TICKS[name].values()))
    else:
        places = positions(axes.xaxis, encoding, curve.grid)
    axes.set_xlabel(axis_name(encoding, 26))
    if encoding.levels or name == "week":
        axes.vlines(places, curve.lower, curve.upper, color=BLUE, alpha=0.4)
        axes.plot(
            places,
            curve.partial_dependence,
            "o",
            color=BLUE,
            markersize=6 if len(places) < 12 else 3,
        )
        axes.margins(x=0.5 / len(places))
        return
    axes.fill_between(places, curve.lower, curve.upper, color=BLUE, alpha=0.2, lw=0)
    axes.plot(places, curve.partial_dependence, color=BLUE)
    if name not in _CYCLE_TICKS:
        seen = served.predictor.background[:100, column]
        seen = seen[(seen >= curve.grid[0]) & (seen <= curve.grid[-1])] + places[0] - curve.grid[0]
        along = axes.get_xaxis_transform()
        axes.plot(seen, np.full(len(seen), 0.02), "|", transform=along, color=GREY, alpha=0.4)
    if encoding.type == "number":
        axes.locator_params(axis="x", nbins=4)


def _fit_to_curves(axes: Axes, curves: list[Curve]) -> None:
    """One very wide band would flatten all the curves."""
    heights = np.concatenate([curve.partial_dependence for curve in curves])
    if len(heights := heights[np.isfinite(heights)]) and (span := np.ptp(heights)):
        bottom, top = axes.get_ylim()
        axes.set_ylim(max(bottom, heights.min() - span / 2), min(top, heights.max() + span / 2))


def surface(
    figure: Figure, served: Served, columns: tuple[int, int], found: tuple[Floats, Floats, Floats]
) -> None:
    figure.set_size_inches(HALF_SIZE)
    axes, (first, second) = figure.subplots(), (served.record.encodings[at] for at in columns)
    across, up = positions(axes.xaxis, first, found[0]), positions(axes.yaxis, second, found[1])
    heights = np.ma.masked_invalid(found[2])
    axes.grid(False)
    image: ScalarMappable
    if first.levels or second.levels or not np.ptp(heights.compressed() if heights.count() else 0):
        image = axes.pcolormesh(
            across, up, heights, cmap="viridis", shading="nearest", rasterized=True
        )
    else:
        image = axes.contourf(across, up, heights, levels=14, cmap="viridis")
        seen = served.predictor.background[:, columns] + [
            across[0] - found[0][0],
            up[0] - found[1][0],
        ]
        axes.autoscale(False)
        axes.scatter(
            seen[:, 0], seen[:, 1], s=7, c="white", edgecolors="black", linewidths=0.3, alpha=0.7
        )
    averaged = len(served.features) > 2
    figure.colorbar(image, label=target_names.prediction(served, averaged=averaged))
    axes.set_title("The fit" + ", averaged over the rest" * averaged)
