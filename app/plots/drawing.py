"""Gathers what a kind of plot needs, and draws it."""

from collections.abc import Callable
from functools import partial

from matplotlib.figure import Figure

from app.db.workspace import Workspace
from app.errors import InvalidError, NotFoundError
from app.models import store
from app.models.catalog import Served
from app.plots import choice_plots, effect_plots, fit_plots
from app.plots.calibration import calibration
from app.plots.canvas import render
from app.plots.forecast_plot import forecast
from app.plots.options import Kind, PlotOptions
from app.plots.outlook import outlook_of
from app.tables.names import find_name
from engine.service_api import Floats, surface

# An interaction with less of the fit's variance is too faint to see. The main features then serve.
LEAST_SHOWN_SHARE = 0.005


def plot(workspace: Workspace, served: Served, kind: Kind, options: PlotOptions) -> bytes:
    if kind != "surface" and (options.x or options.y):
        raise InvalidError(
            "invalid_request", "'x' and 'y' apply to the plot 'surface'. Remove them."
        )
    if kind != "forecast" and options.series is not None:
        raise InvalidError("invalid_request", "'series' applies to the plot 'forecast'. Remove it.")
    return render(_drawing(workspace, served, kind, options), options.format)


def _drawing(
    workspace: Workspace, served: Served, kind: Kind, options: PlotOptions
) -> Callable[[Figure], None]:
    training, summary = partial(store.training_arrays, workspace, served.id), served.record.summary
    if kind == "residuals":
        rows, y, fitted = training("rows", "y", "fitted")
        return lambda figure: fit_plots.residuals(figure, served, rows, y, fitted)
    if kind == "fit" and len(served.features) == 1 and not served.record.encodings[0].levels:
        x, y = training("x", "y")
        if served.record.exposure is not None:
            y = y / training("exposure")[0]  # the curve is of one unit
        return lambda figure: fit_plots.curve(figure, served, x, y)
    if kind == "fit":
        y, fitted = training("y", "fitted")
        return lambda figure: fit_plots.observed_against_fitted(figure, served, y, fitted)
    if kind == "validation":
        held_out = _held_out(workspace, served)
        return lambda figure: fit_plots.observed_against_held_out(figure, served, *held_out.T)
    if kind == "calibration":
        held_out = _held_out(workspace, served)
        return lambda figure: calibration(figure, served, *held_out.T)
    if kind == "forecast":
        outlook = outlook_of(workspace, served, options.series)
        return lambda figure: forecast(figure, served, outlook)
    if kind == "path":
        path = store.path(workspace, served.id)
        return lambda figure: choice_plots.path(figure, path, summary.criterion)
    if kind == "effects":
        served.effects()  # before the drawing lock is taken
        return lambda figure: effect_plots.effects(figure, served)
    if kind == "surface":
        columns = _surface_columns(served, options)
        found = surface(served.predictor, *columns)
        return lambda figure: effect_plots.surface(figure, served, columns, found)
    if (selection := summary.selection) is None:
        raise InvalidError(
            "plot_not_applicable",
            "This model selected no features. Fit it with 'selection' set to {}.",
        )
    return lambda figure: choice_plots.selection(figure, selection)


def _held_out(workspace: Workspace, served: Served) -> Floats:
    """(m, 2): observed and predicted."""
    try:
        (held_out,) = store.training_arrays(workspace, served.id, "held_out")
    except NotFoundError:
        raise InvalidError(
            "plot_not_applicable",
            "This model has no held-out rows. Fit it with 'auto', 'groups' or 'time'.",
        ) from None
    return held_out


def _surface_columns(served: Served, options: PlotOptions) -> tuple[int, int]:
    features = served.features
    if len(features) < 2:
        raise InvalidError(
            "plot_not_applicable", "A surface needs two features. See the plot 'fit'."
        )
    asked = {
        axis: features.index(find_name(name, features, axis))
        for axis, name in (("x", options.x), ("y", options.y))
        if name is not None
    }
    if len(set(asked.values())) < len(asked):
        raise InvalidError("invalid_request", "'x' and 'y' are the same feature. Choose two.")
    ranked = [0, 1] if len(features) == 2 or len(asked) == 2 else _telling(served, asked)
    spare = (column for column in ranked if column not in asked.values())
    first, second = (asked[axis] if axis in asked else next(spare) for axis in "xy")
    return first, second


def _telling(served: Served, asked: dict[str, int]) -> list[int]:
    """The strongest pair that has the feature which was asked for, and then all by their share."""
    pairs = [each.features for each in served.interactions() if each.share >= LEAST_SHOWN_SHARE]
    with_asked = (pair for pair in pairs if set(asked.values()) <= set(pair))
    return list(dict.fromkeys([*next(with_asked, ()), *effect_plots.by_share(served)]))
