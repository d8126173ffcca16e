"""Fills in default settings and refuses contradictory ones, from the data's shape alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import comb
from typing import Any, NamedTuple

from engine.errors import DataError, SettingsError
from engine.inputs.feature_settings import (
    check_cyclic,
    check_df_by_feature,
    check_monotone,
    values_by_name,
)
from engine.inputs.sample import LEAST_ROWS, Feature, Sample, require_rows
from engine.inputs.settings import (
    DEFAULT_TWEEDIE_POWER,
    LOSSES,
    Criterion,
    CrossValidation,
    Scheme,
    Selection,
    Settings,
    Smoother,
)
from engine.inputs.splits import MOST_FOLDED_ROWS, default_splits, resolve_splits

# Barely above a constant's 1, so that the pilot is too smooth. A lower df takes more iterations.
DEFAULT_DF = 1.5
# A very smooth pilot can need a k this large. The search's grid is geometric, so it costs little.
DEFAULT_MAX_ITERATIONS = 1_000_000
# A Duchon spline then leaves only a plane unpenalised, which takes few rows in any dimension.
DEFAULT_DUCHON_ORDER = 2
# Choosing k is repeated in every fold of the validation, so each choice gets only a few splits.
INNER_FOLDS = 3


@dataclass(frozen=True, kw_only=True)
class _Search:
    """How k is searched for, unless the settings say otherwise."""

    least_iterations: int
    max_df_share: float  # of the rows
    criterion: Criterion  # for independent rows
    can_retune: bool  # whether `cv.retune` applies


# As in the paper. Nearer to interpolation, the criteria mislead.
_PAPERS_SEARCH = _Search(least_iterations=1, max_df_share=2 / 3, criterion="gcv", can_retune=True)
# A tuned pilot is made too smooth on purpose, so it is corrected at least once. It is judged on
# left-out rows, so it may follow nearly noiseless data.
_TUNED_SEARCH = _Search(least_iterations=2, max_df_share=0.98, criterion="aicc", can_retune=False)


class _Smoother(NamedTuple):
    settings: set[str]  # among those that only some smoothers take
    search: _Search = _PAPERS_SEARCH
    is_spline: bool = False
    takes_links: bool = False


_SMOOTHERS: dict[Smoother, _Smoother] = {
    "auto": _Smoother({"monotone"}, search=_TUNED_SEARCH, takes_links=True),
    "kernel": _Smoother({"kernel", "df", "df_scope", "bandwidths", "iterations"}),
    "thin_plate": _Smoother({"df", "order", "penalty", "scale", "iterations"}, is_spline=True),
    "duchon": _Smoother({"df", "order", "power", "penalty", "scale", "iterations"}, is_spline=True),
    "matern": _Smoother({"df", "bandwidths", "penalty", "scale", "iterations"}, is_spline=True),
}
# Giving any of these, and no smoother, asks for the kernel smoother.
_IMPLY_KERNEL = ("df", "df_scope", "kernel", "bandwidths", "iterations")
# Pairs of settings that decide the same thing.
_EXCLUSIVE = (("df", "penalty"), ("scale", "bandwidths"))
_EXCLUSIVE_FOR_KERNEL = (("df", "bandwidths"), ("df_scope", "bandwidths"))


def resolve(
    settings: Settings, rows: int, features: Sequence[Feature], scheme: Scheme = "rows"
) -> Settings:
    """The settings with every default that applies filled in. Resolving twice changes nothing."""
    require_rows(rows)
    given = {name for name in Settings.model_fields if getattr(settings, name) is not None}
    smoother = settings.smoother or ("kernel" if given.intersection(_IMPLY_KERNEL) else "auto")
    _check_applicable(smoother, given)
    filled: dict[str, Any] = {name: getattr(settings, name) for name in given}
    filled["smoother"] = smoother
    filled |= values_by_name(settings, features)
    check_df_by_feature(settings, smoother)
    check_cyclic(settings.cyclic or {}, features)
    check_monotone(settings, features)
    if smoother == "kernel":
        filled |= _kernel_defaults(settings, rows, filled.get("df", DEFAULT_DF))
    elif _SMOOTHERS[smoother].is_spline and settings.selection is None:
        # Under selection, a spline's shape follows each candidate set of features.
        filled |= _spline_defaults(settings, smoother, rows, features)
    filled |= _family_defaults(settings, smoother)
    filled |= _search_defaults(settings, smoother, rows)
    filled |= _criterion_defaults(settings, smoother, rows, scheme)
    filled["solver"] = _solver(settings)
    return Settings(**filled)


def resolve_for_fold(asked: Settings, resolved: Settings, fold: Sample) -> Settings:
    """The whole sample's settings, adapted to the training rows of a validation fold.

    `asked` is what the caller gave, and `resolved` the same with its defaults filled in.
    """
    update: dict[str, Any] = {}
    if asked.max_df is None and resolved.max_df is not None:
        update["max_df"] = default_max_df(resolved.smoother, fold.rows)
    if resolved.cv is not None:
        if not _can_split(fold):
            update |= {"cv": None, "criterion": "gcv"}
        elif fold.rows <= MOST_FOLDED_ROWS:
            update["cv"] = CrossValidation(folds=INNER_FOLDS, repeats=1)
        else:
            # At this size the default for groups is a single split, which suits any scheme.
            update["cv"] = default_splits("groups", fold.rows)
    return resolved.model_copy(update=update)


def _can_split(fold: Sample) -> bool:
    """Whether the fold has enough rows, and more than one group or time, to be split again."""
    if fold.rows < 2 * LEAST_ROWS:
        return False
    labels = fold.groups if fold.times is None else fold.times
    return labels is None or bool(labels.min() != labels.max())


def _check_applicable(smoother: Smoother, given: set[str]) -> None:
    """Refuses another smoother's settings, and two settings that decide the same thing."""
    for name in sorted(given - _SMOOTHERS[smoother].settings):
        owners = [owner for owner, traits in _SMOOTHERS.items() if name in traits.settings]
        if owners:
            raise SettingsError(
                f"'{name}' does not apply to the smoother '{smoother}'. Remove it, or set "
                f"'smoother' to {' or '.join(owners)}."
            )
    exclusive = _EXCLUSIVE_FOR_KERNEL if smoother == "kernel" else _EXCLUSIVE
    for first, second in exclusive:
        if {first, second} <= given:
            raise SettingsError(f"'{first}' and '{second}' set the same thing. Give one of them.")


def _kernel_defaults(settings: Settings, rows: int, df: float | dict[str, float]) -> dict[str, Any]:
    defaults: dict[str, Any] = {"kernel": settings.kernel or "gaussian"}
    if settings.bandwidths is None:
        most = max(df.values()) if isinstance(df, dict) else df
        if most >= rows:
            raise SettingsError(f"'df' is {most:g}, but there are only {rows} rows. Lower it.")
        defaults |= {"df": df, "df_scope": settings.df_scope or "variable"}
    return defaults


def _spline_defaults(
    settings: Settings, smoother: Smoother, rows: int, features: Sequence[Feature]
) -> dict[str, Any]:
    defaults: dict[str, Any] = {}
    if settings.bandwidths is None:
        defaults["scale"] = settings.scale is not False
    if settings.penalty is None:
        defaults["df"] = settings.df or DEFAULT_DF
    terms = 1  # a Matérn pilot's polynomial is the constant alone
    if smoother != "matern":
        dimensions = sum(feature.dimensions for feature in features)
        order, power = spline_shape(settings, smoother, dimensions)
        defaults["order"] = order
        if smoother == "duchon":
            defaults["power"] = power
        terms = polynomial_terms(dimensions, order)
    _check_rows_for_spline(smoother, rows, terms=terms, df=defaults.get("df"))
    return defaults


def _check_rows_for_spline(smoother: Smoother, rows: int, *, terms: int, df: float | None) -> None:
    """The pilot has `df` degrees of freedom for each polynomial term, and needs more rows."""
    if terms * (df or 1) < rows:
        return
    instead = "'duchon' or 'auto'" if smoother == "thin_plate" else "'auto'"
    needed = "more" if df is None else f"{terms * df:g} degrees of freedom"
    raise DataError(
        "too_few_rows",
        f"This {smoother} spline has {terms} polynomial terms, so its pilot takes {needed}, "
        f"and there are only {rows} rows. Use the smoother {instead}, or fewer features, or a "
        "lower 'df' or 'order'.",
    )


def polynomial_terms(dimensions: int, order: int) -> int:
    """M = C(m + d - 1, d): the monomials of degree below m in d dimensions."""
    return comb(order + dimensions - 1, dimensions)


def spline_shape(settings: Settings, smoother: Smoother, dimensions: int) -> tuple[int, float]:
    """The order m and the power s of a spline in so many dimensions.

    With d dimensions, the radial function has the exponent 2m + 2s - d, which must be positive.
    A thin plate has s = 0 and by default the least m that allows. Duchon's defaults give r^3.
    """
    if smoother == "thin_plate":
        order = settings.order or dimensions // 2 + 1
        power = 0.0
    else:
        order = settings.order or DEFAULT_DUCHON_ORDER
        power = (dimensions - 1) / 2 if settings.power is None else settings.power
    if abs(power) >= dimensions / 2:
        raise SettingsError(
            f"'power' is {power:g}. With {dimensions} dimensions, choose it strictly between "
            f"{-dimensions / 2:g} and {dimensions / 2:g}."
        )
    if 2 * order + 2 * power <= dimensions:
        raise SettingsError(
            f"'order' {order} is too low for {dimensions} dimensions: 2 x order + 2 x power must "
            "exceed them. Raise 'order', or use the smoother 'duchon' with its defaults."
        )
    return order, power


def _family_defaults(settings: Settings, smoother: Smoother) -> dict[str, Any]:
    family = settings.family
    if settings.tweedie_power is not None and family != "tweedie":
        raise SettingsError(
            "'tweedie_power' needs 'family' set to tweedie. Set that, or remove it."
        )
    if family in (None, "gaussian"):
        return {}
    if not _SMOOTHERS[smoother].takes_links:
        raise SettingsError(
            f"The smoother '{smoother}' is the paper's method, whose family is gaussian. For the "
            f"family {family}, use the smoother 'auto'."
        )
    if settings.target_scale is not None:
        raise SettingsError(
            f"'target_scale' transforms the target, and the family {family} has a link in place of "
            "that. Remove one of them."
        )
    if family == "tweedie":
        return {"tweedie_power": settings.tweedie_power or DEFAULT_TWEEDIE_POWER}
    return {}


def check_exposure(resolved: Settings) -> None:
    """Refuses the settings under which a mean cannot be an exposure times a rate."""
    if not _SMOOTHERS[resolved.smoother or "auto"].takes_links:
        raise SettingsError(
            f"'exposure' does not apply to the smoother '{resolved.smoother}'. Use the smoother "
            "'auto', or fit the rate with the exposure as 'weights'."
        )
    if resolved.family == "binomial":
        raise SettingsError(
            "'exposure' does not apply to the family binomial. For a share of some trials, give "
            "the trials as 'weights'. For events in a period, use the family poisson."
        )


def _search_defaults(settings: Settings, smoother: Smoother, rows: int) -> dict[str, Any]:
    """The bounds of the search for k. A fixed k has none."""
    usual_least = _SMOOTHERS[smoother].search.least_iterations
    least = settings.min_iterations or min(usual_least, settings.max_iterations or usual_least)
    most = settings.max_iterations or max(DEFAULT_MAX_ITERATIONS, least, settings.iterations or 1)
    if least > most:
        raise SettingsError(
            f"'min_iterations' ({least}) is above 'max_iterations' ({most}). Swap or remove them."
        )
    if settings.iterations is not None:
        if not least <= settings.iterations <= most:
            raise SettingsError(
                f"'iterations' ({settings.iterations}) lies outside 'min_iterations' to "
                f"'max_iterations' ({least} to {most}). A fixed k needs no bounds: remove them."
            )
        return {}
    return {
        "search": settings.search or "optimize",
        "min_iterations": least,
        "max_iterations": most,
        "max_df": settings.max_df or default_max_df(smoother, rows),
    }


def default_max_df(smoother: Smoother | None, rows: int) -> float:
    """The degrees of freedom at which the search for k stops, unless `max_df` is given."""
    return rows * _SMOOTHERS[smoother or "kernel"].search.max_df_share


def _criterion_defaults(
    settings: Settings, smoother: Smoother, rows: int, scheme: Scheme
) -> dict[str, Any]:
    """The criteria for k and for selection, and the splits if any of them holds rows out."""
    criterion = settings.criterion or _default_criterion(settings, smoother, scheme)
    defaults: dict[str, Any] = {"criterion": criterion}
    listed = criterion if isinstance(criterion, list) else [criterion]
    in_use = set(listed)
    if len(in_use) < len(listed):
        raise SettingsError("'criterion' lists one twice. List each once.")
    if settings.selection is not None:
        selecting_by = settings.selection.criterion or listed[0]
        defaults["selection"] = Selection(criterion=selecting_by)
        in_use.add(selecting_by)
    if (
        settings.cv is not None
        and settings.cv.retune
        and not _SMOOTHERS[smoother].search.can_retune
    ):
        raise SettingsError(
            f"'cv.retune' does not apply to the smoother '{smoother}', which is tuned once. Remove "
            "it, or name a smoother."
        )
    if in_use.intersection(LOSSES):
        defaults["cv"] = resolve_splits(settings.cv or default_splits(scheme, rows), rows, scheme)
    elif settings.cv is not None:
        raise SettingsError(
            "'cv' applies only when 'criterion' is rmse, mae or mape. Set one, or remove 'cv'."
        )
    return defaults


def _default_criterion(settings: Settings, smoother: Smoother, scheme: Scheme) -> Criterion:
    # The in-sample criteria take rows as independent, which rows in groups or in time are not.
    if scheme != "rows" and not settings.iterations:
        return "rmse"
    return _SMOOTHERS[smoother].search.criterion


def _solver(settings: Settings) -> str:
    """The solver that was asked for. Giving a `rank` asks for the low-rank one."""
    if settings.rank is not None and settings.solver == "exact":
        raise SettingsError("'rank' applies to the solver 'low_rank', not 'exact'. Remove one.")
    solver = "low_rank" if settings.rank is not None else settings.solver
    if solver == "low_rank" and settings.kernel not in (None, "gaussian"):
        raise SettingsError(
            f"The {settings.kernel} kernel has no low-rank form. Use the gaussian kernel, or the "
            "solver 'exact'."
        )
    return solver
