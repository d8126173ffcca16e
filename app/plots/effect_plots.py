"""Plots of what the features do."""

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from app.models.catalog import Served
from app.plots.canvas import BLUE, GREY, label, positions
from engine.service_api import Floats

MOST_PANELS = 24
PANELS_ACROSS = 4


def by_importance(served: Served) -> list[int]:
    return sorted(range(len(served.features)), key=lambda at: -served.effects()[at].importance)


def effects(figure: Figure, served: Served) -> None:
    order = by_importance(served)[:MOST_PANELS]
    across = min(len(order), PANELS_ACROSS if len(order) not in (5, 6, 9) else 3)
    down = -(-len(order) // across)
    figure.set_size_inches(max(2.4 * across, 5.5), 2.3 * down + 0.6)
    panels = figure.subplots(down, across, sharey=True, squeeze=False).ravel()
    for axes, column in zip(panels, order, strict=False):
        encoding, found = served.record.encodings[column], served.effects()[column]
        places = positions(axes.xaxis, encoding, found.grid)
        axes.set_xlabel(label(encoding.name, 26))
        axes.plot(places, found.partial_dependence, "o" if encoding.levels else "-", color=BLUE)
        if encoding.levels:
            axes.margins(x=0.5 / len(places))
        else:
            seen = served.predictor.background[:100, column]
            seen = (
                seen[(seen >= found.grid[0]) & (seen <= found.grid[-1])] + places[0] - found.grid[0]
            )
            rug = {"transform": axes.get_xaxis_transform(), "color": GREY, "alpha": 0.4}
            axes.plot(seen, np.full(len(seen), 0.02), "|", **rug)
        if encoding.type == "number":
            axes.locator_params(axis="x", nbins=4)
        axes.set_title(f"importance {found.importance:.0%}", fontsize=9, color=GREY)
    for unused in panels[len(order) :]:
        unused.remove()
    figure.supylabel(f"Mean predicted {label(served.record.target, 20)}", fontsize=9.5)
    some = f", the top {len(order)} of {len(served.features)}" * (len(order) < len(served.features))
    figure.suptitle(f"Partial dependence on each feature{some}", x=0.01, ha="left", fontsize=10.5)


def surface(
    figure: Figure, served: Served, columns: tuple[int, int], found: tuple[Floats, Floats, Floats]
) -> None:
    figure.set_size_inches(6.6, 4.8)
    axes, (first, second) = figure.subplots(), (served.record.encodings[at] for at in columns)
    across, up = positions(axes.xaxis, first, found[0]), positions(axes.yaxis, second, found[1])
    heights = np.ma.masked_invalid(found[2])
    axes.grid(False)
    image: ScalarMappable
    if first.levels or second.levels or not np.ptp(heights.compressed() if heights.count() else 0):
        image = axes.pcolormesh(across, up, heights, cmap="viridis", shading="nearest")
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
    name = f"{'Mean predicted' if averaged else 'Predicted'} {label(served.record.target)}"
    figure.colorbar(image, label=name)
    axes.set_title("The fitted surface" + ", averaged over the other features" * averaged)
