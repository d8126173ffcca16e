"""The engine's entry point: arrays in, model out."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

from numpy.typing import ArrayLike

from engine.assembly import assemble
from engine.auto.automatic import AutomaticProcedure
from engine.columns.column_choice import PLAIN_COLUMNS, expand, kept_levels, settings_for_columns
from engine.columns.find_timeline import with_timeline
from engine.columns.idle_rows import idle_rows
from engine.columns.series import with_series_as_categories
from engine.columns.structure import with_structure
from engine.errors import SettingsError
from engine.feature_selection import select_features
from engine.inputs.defaults import check_exposure, resolve
from engine.inputs.request import Request
from engine.inputs.sample import Feature, Sample, checked_sample, with_exposure, with_groups_or_time
from engine.inputs.screening import Screened, with_copies_marked
from engine.inputs.settings import Budget, Scheme, Settings
from engine.model import Model
from engine.named import NamedProcedure
from engine.numerics.parallel import serial_blas
from engine.numerics.progress import Progress, ProgressCallback
from engine.procedure import Columns, Procedure
from engine.solvers.cost import Shape, check_cost
from engine.solvers.unit_costs import Cost
from engine.stopping.cross_validation import require_nonzero_target
from engine.targets.families import asked_family
from engine.targets.target_scale import require_possible

# These only pace the progress bar. Selection makes many fits, so it takes most of the time.
SELECTED = 0.8
# Of what then remains, the share before the model is put together.
FITTED = 0.94


def fit(
    x: ArrayLike,
    y: ArrayLike,
    settings: Settings | None = None,
    *,
    features: Sequence[Feature | str] | None = None,
    weights: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    time: ArrayLike | None = None,
    exposure: ArrayLike | None = None,
    missing: Literal["error", "learn"] = "learn",
    validate: Literal["rows"] | None = None,
    budget: Budget | None = None,
    progress: ProgressCallback | None = None,
) -> Model:
    """Fit y, (n,), on x, (n, d), by iterative bias reduction.

    `features` names x's columns and marks the categories and dates. `weights` are precisions;
    only their ratios matter. With `groups`, one label or several for each row, whole groups are
    held out; with `time`, a number for each row, later rows are. With both, `groups` names the
    series of a panel, and x must have those labels too. With `exposure`, a row's mean is its
    exposure times a rate.
    x may hold NaN, here and in predictions, unless `missing` is "error".
    Without `groups` or `time`, the smoother `auto` looks for both, unless `validate` is "rows".
    `progress(stage, fraction)` is called often, and an exception that it raises cancels the fit.
    Raises an `EngineError` for what cannot be fitted.
    """
    if missing not in ("error", "learn"):
        raise SettingsError(f"'missing' is {missing!r}. Set it to 'error' or 'learn'.")
    if validate not in (None, "rows") or (validate and (groups is not None or time is not None)):
        raise SettingsError("'validate' can only be 'rows', and only without 'groups' and 'time'.")
    answers_gaps = missing == "learn"
    budget = budget or Budget()
    steps = Progress(callback=progress)

    # Check the request, and refuse one that would cost too much.
    offered = checked_sample(x, y, weights, features, gaps=answers_gaps)
    offered = with_exposure(with_groups_or_time(offered, groups, time), exposure)
    offered, numbered_series = with_series_as_categories(offered, groups)
    request = Request.of(
        offered, settings or Settings(), weights=weights, answers_gaps=answers_gaps
    )
    resolved = _resolved(request, budget)
    procedure = procedure_for(resolved)
    if validate != "rows" and _may_find_structure(request, resolved):
        fixed = [*(resolved.monotone or ()), *(resolved.cyclic or ())]
        request = replace(request, sample=with_structure(request.sample, not_time=fixed))
        resolved = _resolved(request, budget)

    # Choose the rows.
    timed = with_timeline(request.sample, request.asked.cyclic or {})
    request = replace(request, sample=with_copies_marked(timed))
    idle = idle_rows(timed, resolved)
    screened = procedure.screen(request.sample, resolved).without(idle.is_idle)

    with serial_blas():
        # Choose the features, if that was asked for.
        selection = None
        if resolved.selection is not None:
            chosen, selection = select_features(
                procedure,
                screened.sample,
                asked=request.asked,
                resolved=resolved,
                budget=budget,
                progress=steps.part(0, SELECTED),
            )
            request = request.after_selection(chosen, resolved)
            timed = with_timeline(request.sample, request.asked.cyclic or {})
            request = replace(request, sample=timed)
            screened = replace(screened, sample=screened.sample.select(chosen))
            steps = steps.part(SELECTED, 1)

        # Turn the features into columns, and find the pilot, k and beta_k.
        columns = _columns(procedure, request, screened)
        fitted = procedure.fit(columns, budget, steps.part(0, FITTED))

        # Learn the intervals, and write the summary.
        steps.report("finishing", FITTED)
        model = assemble(
            procedure,
            fitted,
            request=request,
            resolved=resolved,
            screened=screened,
            idle=idle,
            columns=columns,
            selection=selection,
        )
    steps.report("finishing", 1)
    return replace(model, numbered_series=numbered_series)


def check(
    settings: Settings,
    rows: int,
    features: Sequence[Feature],
    budget: Budget,
    scheme: Scheme = "rows",
) -> tuple[Settings, Cost]:
    """The resolved settings and the estimate. Raises all that is known to be wrong without data."""
    pooled = [replace(feature, levels=kept_levels(feature, PLAIN_COLUMNS)) for feature in features]
    resolved = resolve(settings, rows, pooled, scheme)
    shape = Shape.of(rows, pooled, resolved)
    one_solve = procedure_for(resolved).estimate(resolved, shape, budget)
    return resolved, check_cost(one_solve, resolved, shape, budget)


def procedure_for(resolved: Settings) -> Procedure:
    return AutomaticProcedure() if resolved.smoother == "auto" else NamedProcedure()


def _resolved(request: Request, budget: Budget) -> Settings:
    """The settings with their defaults, once they are known to suit the rows and the budget."""
    sample = request.sample
    resolved, _ = check(request.asked, sample.rows, sample.features, budget, sample.scheme)
    require_possible(resolved.target_scale or "identity", sample.y.min())
    asked_family(resolved, sample.y)  # which refuses a target that the family cannot have
    if sample.exposures is not None:
        check_exposure(resolved)
    selecting_by = resolved.selection.criterion if resolved.selection else None
    if "mape" in (*resolved.criteria, selecting_by):
        require_nonzero_target(sample)
    return resolved


def _may_find_structure(request: Request, resolved: Settings) -> bool:
    """Splits that were asked for, and a selection, take the rows as they are."""
    has_own_splits = resolved.cv is not None or resolved.selection is not None
    return resolved.smoother == "auto" and request.sample.scheme == "rows" and not has_own_splits


def _columns(procedure: Procedure, request: Request, screened: Screened) -> Columns:
    features = request.sample.features
    cyclic = request.asked.cyclic or {}
    sample = replace(screened.sample, y=screened.pooled_target)
    if (timeline := request.sample.timeline) is not None:
        # Without its revised rows, a table may have become a series.
        is_series = timeline.is_series or with_timeline(sample, cyclic).is_series
        series = None if request.sample.series is None else request.sample.series[screened.rows]
        sample = replace(sample, series=series, timeline=replace(timeline, is_series=is_series))
    _check_time_is_free(sample, request.asked)
    expansion, expanded = expand(sample, cyclic, procedure.column_rules)
    return Columns(
        sample=expanded,
        settings=settings_for_columns(request.asked, features, expansion, expanded),
        expansion=expansion,
        features=features,
        answers_gaps=request.answers_gaps,
    )


def _check_time_is_free(sample: Sample, asked: Settings) -> None:
    if sample.timeline is None or sample.timeline.feature is None:
        return
    name = sample.features[sample.timeline.feature].name
    if name in (asked.monotone or {}):
        raise SettingsError(
            f"'monotone' names {name!r}, which is the 'time'. A forecast's level and seasons move "
            "both ways. Remove it from one of the two."
        )
