"""Fills in default settings and refuses contradictory ones, from the data's shape alone."""

from collections.abc import Sequence
from math import comb
from typing import Any

from engine.errors import DataError, SettingsError
from engine.inputs.sample import LEAST_ROWS, Feature, Sample, require_rows
from engine.inputs.settings import (
    LOSSES,
    Criterion,
    CrossValidation,
    Scheme,
    Selection,
    Settings,
    Smoother,
)
from engine.inputs.splits import MOST_FOLDED_ROWS, default_splits, resolve_splits

DEFAULT_DF = 1.5
DEFAULT_MAX_ITERATIONS = 1_000_000
_IMPLY_KERNEL = ("df", "df_scope", "kernel", "bandwidths", "iterations")
_PILOT_SETTINGS: dict[Smoother, set[str]] = {
    "auto": set(),
    "kernel": {"kernel", "df", "df_scope", "bandwidths", "iterations"},
    "thin_plate": {"df", "order", "penalty", "scale", "iterations"},
    "duchon": {"df", "order", "power", "penalty", "scale", "iterations"},
    "matern": {"df", "bandwidths", "penalty", "scale", "iterations"},
}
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
    filled |= _by_name(settings, features)
    if isinstance(settings.df, list | dict) and (
        smoother != "kernel" or settings.df_scope == "total"
    ):
        raise SettingsError(
            "A 'df' for each feature needs the smoother 'kernel', and 'df_scope' left at variable. "
            "Give one number."
        )
    _check_cyclic(settings.cyclic or {}, features)
    if smoother == "kernel":
        filled |= _kernel_defaults(settings, rows, filled.get("df", DEFAULT_DF))
    elif smoother != "auto" and settings.selection is None:
        # Under selection, a spline's shape follows each candidate set of features.
        filled |= _spline_defaults(settings, smoother, rows, features)
    filled |= _search_defaults(settings, smoother, rows)
    filled |= _criterion_defaults(settings, smoother, rows, scheme)
    filled["solver"] = _solver(settings)
    return Settings(**filled)


def resolve_for_fold(asked: Settings, resolved: Settings, fold: Sample) -> Settings:
    """The whole sample's settings, for the training rows of a validation fold."""
    update: dict[str, Any] = {}
    if asked.max_df is None and resolved.max_df is not None:
        update["max_df"] = default_max_df(resolved.smoother, fold.rows)
    if resolved.cv is not None:
        labels = fold.groups if fold.times is None else fold.times
        if fold.rows < 2 * LEAST_ROWS or (labels is not None and labels.min() == labels.max()):
            update |= {"cv": None, "criterion": "gcv"}
        else:
            # Few splits: this choice of k is repeated in every fold.
            few = CrossValidation(folds=3, repeats=1)
            update["cv"] = (
                few if fold.rows <= MOST_FOLDED_ROWS else default_splits("groups", fold.rows)
            )
    return resolved.model_copy(update=update)


def without_selection(
    asked: Settings, resolved: Settings, before: Sequence[Feature], after: Sequence[Feature]
) -> Settings:
    unused_cv = {} if resolved.cross_validates else {"cv": None}
    return for_features(asked.model_copy(update={"selection": None, **unused_cv}), before, after)


def for_features(
    settings: Settings, before: Sequence[Feature], after: Sequence[Feature]
) -> Settings:
    """Unresolved settings, for a fit on only some of the features that they were written for."""
    kept: dict[str, Any] = {
        setting: {f.name: named[f.name] for f in after}
        for setting, named in _by_name(settings, before).items()
    }
    if settings.cyclic is not None:
        _check_cyclic(settings.cyclic, before)
        kept["cyclic"] = {
            f.name: settings.cyclic[f.name] for f in after if f.name in settings.cyclic
        }
    return settings.model_copy(update=kept)


def _check_cyclic(cyclic: dict[str, float], features: Sequence[Feature]) -> None:
    numbers = [feature.name for feature in features if not feature.levels]
    if others := sorted(set(cyclic) - set(numbers)):
        raise SettingsError(
            f"'cyclic' names {others[:8]}, and only a feature that is a number or a date can wrap "
            f"around. Choose among {numbers[:30]}."
        )


def _check_applicable(smoother: Smoother, given: set[str]) -> None:
    for name in sorted(given - _PILOT_SETTINGS[smoother]):
        if owners := [owner for owner, names in _PILOT_SETTINGS.items() if name in names]:
            raise SettingsError(
                f"'{name}' does not apply to the smoother '{smoother}'. Remove it, or set "
                f"'smoother' to {' or '.join(owners)}."
            )
    for first, second in _EXCLUSIVE_FOR_KERNEL if smoother == "kernel" else _EXCLUSIVE:
        if {first, second} <= given:
            raise SettingsError(f"'{first}' and '{second}' set the same thing. Give one of them.")


def _by_name(settings: Settings, features: Sequence[Feature]) -> dict[str, dict[str, float]]:
    """The settings that have a value for each feature."""
    names, found = [feature.name for feature in features], {}
    for setting, given in (("bandwidths", settings.bandwidths), ("df", settings.df)):
        if isinstance(given, dict):
            if unmatched := sorted(set(given) ^ set(names)):
                raise SettingsError(
                    f"'{setting}' does not match the features at {unmatched[:30]}. Give one for "
                    f"each of {names[:30]}."
                )
            found[setting] = {name: given[name] for name in names}
        elif isinstance(given, list):
            if len(given) != len(names):
                raise SettingsError(
                    f"'{setting}' has {len(given)} values for {len(names)} features. Give one for "
                    f"each of {names[:30]}, or a single number."
                )
            found[setting] = dict(zip(names, given, strict=True))
        elif given is not None and setting == "bandwidths":
            found[setting] = dict.fromkeys(names, given)
    return found


def _kernel_defaults(settings: Settings, rows: int, df: float | dict[str, float]) -> dict[str, Any]:
    defaults: dict[str, Any] = {"kernel": settings.kernel or "gaussian"}
    if settings.bandwidths is None:
        if (most := max(df.values()) if isinstance(df, dict) else df) >= rows:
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
    terms = 1
    if smoother != "matern":
        dimensions = sum(feature.dimensions for feature in features)
        order, power = spline_shape(settings, smoother, dimensions)
        defaults |= {"order": order} | ({"power": power} if smoother == "duchon" else {})
        terms = polynomial_terms(dimensions, order)
    if terms * defaults.get("df", 1) >= rows:
        instead = "'duchon' or 'auto'" if smoother == "thin_plate" else "'auto'"
        needed = f"{terms * defaults['df']:g} degrees of freedom" if "df" in defaults else "more"
        raise DataError(
            "too_few_rows",
            f"This {smoother} spline has {terms} polynomial terms, so its pilot takes {needed}, "
            f"and there are only {rows} rows. Use the smoother {instead}, or fewer features, or a "
            "lower 'df' or 'order'.",
        )
    return defaults


def polynomial_terms(dimensions: int, order: int) -> int:
    """M = C(m + d - 1, d): the monomials of degree below m in d dimensions."""
    return comb(order + dimensions - 1, dimensions)


def spline_shape(settings: Settings, smoother: Smoother, dimensions: int) -> tuple[int, float]:
    """The order m and the power s of a spline in so many dimensions."""
    if smoother == "thin_plate":
        order, power = settings.order or dimensions // 2 + 1, 0.0
    else:
        order = settings.order or 2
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


def _search_defaults(settings: Settings, smoother: Smoother, rows: int) -> dict[str, Any]:
    # The automatic pilots are made too smooth on purpose, so they are corrected at least once.
    least = settings.min_iterations or min(1 + (smoother == "auto"), settings.max_iterations or 2)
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
    # The automatic pilot is judged on left-out rows, so it may follow nearly noiseless data.
    return rows * (0.98 if smoother == "auto" else 2 / 3)


def _criterion_defaults(
    settings: Settings, smoother: Smoother, rows: int, scheme: Scheme
) -> dict[str, Any]:
    usual: Criterion = "aicc" if smoother == "auto" else "gcv"
    criterion = settings.criterion or (usual if scheme == "rows" or settings.iterations else "rmse")
    defaults: dict[str, Any] = {"criterion": criterion}
    listed = criterion if isinstance(criterion, list) else [criterion]
    if len(in_use := set(listed)) < len(listed):
        raise SettingsError("'criterion' lists one twice. List each once.")
    if settings.selection is not None:
        selecting_by = settings.selection.criterion or listed[0]
        defaults["selection"] = Selection(criterion=selecting_by)
        in_use.add(selecting_by)
    if smoother == "auto" and settings.cv is not None and settings.cv.retune:
        raise SettingsError(
            "'cv.retune' does not apply to the smoother 'auto', which is tuned once. Remove it, "
            "or name a smoother."
        )
    if in_use.intersection(LOSSES):
        defaults["cv"] = resolve_splits(settings.cv or default_splits(scheme, rows), rows, scheme)
    elif settings.cv is not None:
        raise SettingsError(
            "'cv' applies only when 'criterion' is rmse, mae or mape. Set one, or remove 'cv'."
        )
    return defaults


def _solver(settings: Settings) -> str:
    if settings.rank is not None and settings.solver == "exact":
        raise SettingsError("'rank' applies to the solver 'low_rank', not 'exact'. Remove one.")
    solver = "low_rank" if settings.rank is not None else settings.solver
    if solver == "low_rank" and settings.kernel not in (None, "gaussian"):
        raise SettingsError(
            f"The {settings.kernel} kernel has no low-rank form. Use the gaussian kernel, or the "
            "solver 'exact'."
        )
    return solver
