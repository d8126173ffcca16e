"""What all plots share: the style, users' text, feature axes and rendering."""

import io
import re
import threading
import warnings
from collections.abc import Callable
from datetime import timedelta
from functools import cache
from typing import Any, Literal

import matplotlib as mpl
import numpy as np
from matplotlib import dates, font_manager
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.figure import Figure

from app.models.record import Encoding
from engine.service_api import Floats

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
BLUE, VERMILION = "#0072B2", "#D55E00"
GREY = "#595959"
FARTHEST_DAYS = 500_000  # from 1970. Past it, an axis's margin may leave the calendar
WIDTH, HALF_SIZE = 9, (4.8, 3.8)  # inches: a whole row of a page or half, so text is of one size
MOST_POINTS = 3000
_WIDE_FONTS = ("Noto Sans CJK SC", "Noto Sans CJK JP", "Noto Sans", "WenQuanYi Zen Hei")
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,
    "svg.fonttype": "none",  # the viewer's fonts then draw any script
    "svg.hashsalt": "ibr",
    "font.size": 9.5,
    "axes.titlesize": 10.5,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.formatter.limits": (-4, 7),
    "grid.color": "#e8e8e8",
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
}
# Matplotlib's settings and font cache are shared by all threads.
_drawing = threading.Lock()
warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")


@cache
def _fonts() -> list[str]:
    installed = set(font_manager.get_font_names())
    return ["DejaVu Sans", *(name for name in _WIDE_FONTS if name in installed), "sans-serif"]


def render(draw: Callable[[Figure], None], image_format: Literal["svg", "png"]) -> bytes:
    file = io.BytesIO()
    with _drawing, mpl.rc_context(_STYLE | {"font.family": _fonts()}):
        figure = Figure(figsize=(WIDTH, 3.8))
        draw(figure)
        metadata = {"Date": None, "Creator": None} if image_format == "svg" else {"Software": None}
        figure.savefig(file, format=image_format, dpi=140, metadata=metadata)
    return file.getvalue()


def label(text: str, most: int = 48) -> str:
    """A user's text, short enough to fit and without the characters that XML forbids."""
    text = re.sub(r"[\x00-\x1f\x7f\ufffe\uffff]+", " ", text)
    return text if len(text) <= most else text[: most - 1] + "…"


def axis_name(encoding: Encoding, most: int = 48) -> str:
    """A feature's name, with the zone whose clock its dates are shown on."""
    name = label(encoding.name, most)
    return name if encoding.time_zone is None else f"{name} ({encoding.time_zone})"


def positions(
    axis: Axis, encoding: Encoding, values: Floats, shown: Floats | None = None
) -> Floats:
    """Labels an axis for a feature, and says where its encoded values go on it.

    `shown` are the levels that get a place, for a category.
    """
    axis.set_label_text(axis_name(encoding))
    if encoding.levels is not None:
        shown = np.unique(values) if shown is None else shown
        names = [label(encoding.levels[int(code)], 14) for code in shown]
        crowded = isinstance(axis, XAxis) and sum(map(len, names)) > 28
        style: dict[str, Any] = (
            {"rotation": 60, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
        )
        axis.set_ticks(range(len(names)), names, fontsize=7 if len(names) > 12 else 9, **style)
        return np.searchsorted(shown, values).astype(float)
    if encoding.origin is None:
        return values
    epoch = encoding.origin.replace(year=1970, month=1, day=1)
    days = values + (encoding.origin - epoch) / timedelta(days=1)
    if not (np.abs(days) < FARTHEST_DAYS).all():
        axis.set_major_formatter(lambda day, _: f"{1970 + day / 365.2425:.0f}")
        return days
    locator = dates.AutoDateLocator(minticks=2, maxticks=6)  # type: ignore[no-untyped-call]
    axis.set_major_locator(locator)
    axis.set_major_formatter(dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    return days


def cloud(axes: Axes, across: Floats, up: Floats) -> None:
    """Points or, when there are too many to tell apart, their density."""
    if len(across) <= MOST_POINTS:
        size = 14 if len(across) < 500 else 6
        axes.scatter(across, up, s=size, color=BLUE, alpha=0.55, linewidths=0)
        return
    ranges = [np.array([v.min(), v.max()]) + np.array([-1, 1]) * _padding(v) for v in (across, up)]
    counts, xs, ys = np.histogram2d(across, up, bins=(160, 110), range=ranges)
    shades = mpl.colors.LinearSegmentedColormap.from_list("rows", ["#9ecae1", BLUE, "#04233a"])
    image = axes.imshow(
        np.ma.masked_equal(counts.T, 0),
        extent=(xs[0], xs[-1], ys[0], ys[-1]),
        origin="lower",
        aspect="auto",
        cmap=shades,
        norm=mpl.colors.LogNorm(1, max(counts.max(), 10)),
        interpolation="nearest",
        zorder=1,
    )
    axes.figure.colorbar(image, label="Rows", format="%g", pad=0.01, aspect=30)


def _padding(values: Floats) -> float:
    return float(max(0.02 * np.ptp(values), 1e-9 * np.abs(values).max()) or 1.0)
