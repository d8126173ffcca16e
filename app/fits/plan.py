"""Checks a fit request against its dataset's description, and settles which columns it uses."""

import json
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, FiniteFloat, StrictBool

from app.datasets.record import Dataset
from app.errors import InvalidError, listed, quoted
from app.fits.features import (
    as_feature,
    default_features,
    named_features,
    not_numbers,
    upload_warnings,
    why_not_numbers,
)
from app.fits.target import TwoLevels, check_family, levels_of
from app.models.record import Groups, Missing, as_groups, names_in
from app.naming import Name, Reference
from app.tables.names import find_name, matches
from app.tables.table import Column, Question
from engine import Budget, DataError, Settings
from engine.service_api import (
    Notice,
    check,
    check_exposure,
    for_features,
    require_possible,
    require_zone,
    scheme_of,
)

MOST_GROUPS = 8


class FitFields(Settings):
    """What a fit is made from, once `like` has filled in what it gives."""

    model_config = ConfigDict(serialize_by_alias=True)

    dataset: Reference = Field(description="An id, or a name: the newest of it.")
    target: str
    features: list[str] | None = Field(
        None, min_length=1, description="Default: every other usable column."
    )
    name: Name | None = Field(None, description="Each fit under a name is its next version.")
    weights: str | None = Field(None, description="A column of precision weights.")
    missing: Missing = Field(
        "learn",
        description="For rows with a missing cell. learn fits them, and the model then answers "
        "a row with a gap or an unseen level, with a flag and a wider interval.",
    )
    groups: str | Annotated[list[str], Field(min_length=1, max_length=MOST_GROUPS)] | None = Field(
        None,
        description="A column of subjects, or several that name them together. Whole ones are held "
        "out, and they are no default features. With `time`, they name each row's series instead, "
        "and are always features and categories.",
    )
    time: str | None = Field(
        None,
        description="A column of dates or numbers to forecast along. Later rows are held out, and "
        "it is a default feature.",
    )
    # Pydantic's models have a method of this name.
    validates: Literal["rows"] | None = Field(
        None,
        alias="validate",
        description="rows says that new rows will be like these: no series or groups are sought.",
    )
    time_zone: str | None = Field(
        None,
        description="An IANA name, such as Europe/London. Hours, weekdays and days follow that "
        "clock. Default: the zone that a column carries, or else each value's offset as written.",
    )
    exposure: str | None = Field(
        None,
        description="A column of positive numbers. The mean is the exposure times a rate. It is no "
        "default feature, and rows to predict carry it too.",
    )
    positive: StrictBool | FiniteFloat | str | None = Field(
        None,
        description="The level of a two-level target that counts as 1. Not needed for true/false "
        "or yes/no.",
    )


class FitPlan(BaseModel):
    """What the job's row holds. Every column is named exactly."""

    dataset_id: str
    name: str | None
    target: str
    features: list[str]
    weights: str | None
    missing: Missing = "drop"  # a job that was queued in format 1 has none
    groups: Groups = None
    time: str | None = None
    validates: Literal["rows"] | None = None
    time_zone: str | None = None
    exposure: str | None = None
    levels: TwoLevels | None = None  # of a target that is fitted as 0 and 1
    settings: Settings
    warnings: list[Notice]
    request: dict[str, Any] | None = None  # for the model to keep; see `app.fits.like`

    @property
    def series(self) -> list[str]:
        """The columns that name the series of a panel."""
        return names_in(self.groups) if self.time else []


def plan_fit(request: FitFields, dataset: Dataset, budget: Budget) -> tuple[FitPlan, float]:
    """The plan, and its estimated seconds."""
    _refuse_open_questions(request, dataset)
    target = dataset.column(find_name(request.target, dataset.names, "target"))
    levels = levels_of(dataset, target, request.positive)
    weights = None if request.weights is None else _weights(dataset, request.weights, target)
    exposure = _exposure(dataset, request.exposure, target=target, weights=weights)
    scheme = scheme_of(request.groups is not None, request.time is not None)
    named = [_held_out_by(dataset, name, "groups", target) for name in names_in(request.groups)]
    groups = list({column.name: column for column in named}.values())
    time = None if request.time is None else _held_out_by(dataset, request.time, "time", target)
    series = _series(groups, time=time, weights=weights, exposure=exposure)
    if request.time_zone is not None:
        require_zone(request.time_zone)
    taken = [
        column for column in (target, weights, exposure, *([] if series else groups)) if column
    ]
    learn = request.missing == "learn"
    if request.features is None:
        needed = [column for column in (time, *series) if column]
        features, warnings = default_features(dataset, taken, needed=needed, learn=learn)
    else:
        features, warnings = named_features(dataset, request.features, target, series=series), []
    used = [*taken, *features, *([time] if time and time not in features else [])]
    if request.missing == "error" and (gaps := [column for column in used if column.missing]):
        counts = listed([f"{quoted(column.name)} in {column.missing:,}" for column in gaps])
        raise InvalidError(
            "missing_values",
            f"Rows lack a value: {counts}. Fill them, or set 'missing' to 'learn' or 'drop'.",
        )
    settings = _settings(request, dataset)
    if settings.target_scale is not None:
        require_possible(settings.target_scale, 0 if levels else float(target.summary.min or 0))
    shapes = [as_feature(column, is_series=column in series) for column in features]
    varying = [
        s
        for s, column in zip(shapes, features, strict=True)
        if not _constant(column) or (learn and 0 < column.missing < dataset.rows)
    ]
    if not varying and dataset.rows > 2:
        raise DataError("no_features", "Every feature is constant. Add one that varies.")
    most_rows = dataset.rows - max(column.missing for column in ([target] if learn else used))
    asked = for_features(settings, shapes, varying)
    resolved, cost = check(asked, most_rows, varying, budget, scheme)
    check_family(resolved, dataset, target, as_levels=levels is not None)
    if exposure is not None:
        check_exposure(resolved)
        if levels is not None and resolved.family is None:
            raise _exposure_of_probability(target)
    names = {column.name for column in used}
    plan = FitPlan(
        dataset_id=dataset.id,
        name=request.name,
        target=target.name,
        features=[column.name for column in features],
        weights=weights and weights.name,
        missing=request.missing,
        groups=as_groups([column.name for column in groups]),
        time=time and time.name,
        validates=request.validates,
        time_zone=request.time_zone,
        exposure=exposure and exposure.name,
        levels=levels,
        settings=settings,
        warnings=warnings + _unused_zone(request, used) + upload_warnings(dataset, names),
    )
    return plan, cost.seconds


def _refuse_open_questions(request: FitFields, dataset: Dataset) -> None:
    """About any column that the fit would use, or would go without unless it was told to."""
    # Cells that were left unread may look like identifiers, so only a name excuses a column.
    by_default = [each for each in dataset.columns if not each.role or each.type != "number"]
    features = request.features or [each.name for each in by_default if each.role != "index"]
    roles = (
        request.target,
        request.weights,
        request.exposure,
        *names_in(request.groups),
        request.time,
    )
    wanted = {each for name in (*features, *roles) if name for each in matches(name, dataset.names)}
    if unclear := [question for question in dataset.questions if question.column in wanted]:
        raise InvalidError(
            "unclear_column",
            f"{listed(list(map(_with_choices, unclear)), 5, ' ')} Send your choice "
            f"to POST /datasets/{dataset.id}/reread or with the file, or name the other columns in "
            "'features'.",
        )


def _with_choices(question: Question) -> str:
    choices = [
        f"{each.label}: {json.dumps(each.overrides, ensure_ascii=False)}"
        for each in question.choices
    ]
    return f"{question.message} Choose {'; or '.join(choices)}."


def _settings(request: FitFields, dataset: Dataset) -> Settings:
    fields: dict[str, Any] = {name: getattr(request, name) for name in Settings.model_fields}
    for field in ("bandwidths", "cyclic", "df", "monotone"):
        if isinstance(by_name := fields[field], dict):
            fields[field] = {
                find_name(name, dataset.names, field): v for name, v in by_name.items()
            }
    return Settings(**fields)


def _constant(column: Column) -> bool:
    if column.type in ("category", "text"):
        return column.summary.distinct == 1
    return column.summary.min == column.summary.max


def _numeric(dataset: Dataset, wanted: str, field: str) -> Column:
    column = dataset.column(find_name(wanted, dataset.names, field))
    if column.type != "number":
        raise not_numbers(dataset, column, field)
    return column


def _held_out_by(dataset: Dataset, wanted: str, field: str, target: Column) -> Column:
    column, fault = dataset.column(find_name(wanted, dataset.names, field)), None
    if column is target:
        fault = "is the target. Choose another column"
    elif field == "time" and column.type not in ("number", "datetime"):
        fault = (
            f"holds neither dates nor numbers. {why_not_numbers(dataset, column)} Upload the table "
            "with its type in 'types', or choose another column"
        )
    elif _constant(column) or column.missing == dataset.rows:
        fault = "does not vary, so nothing can be held out by it. Choose another column"
    if fault:
        raise InvalidError(f"invalid_{field}", f"{field}: {quoted(column.name)} {fault}.")
    return column


def _series(
    groups: list[Column], *, time: Column | None, weights: Column | None, exposure: Column | None
) -> list[Column]:
    """With a time, the groups are the series of a panel."""
    if time is None:
        return []
    for field, column in {"time": time, "weights": weights, "exposure": exposure}.items():
        if column is not None and column in groups:
            raise InvalidError(
                "invalid_groups",
                f"groups: {quoted(column.name)} is the {field} too. Choose the column that names "
                "each row's series.",
            )
    return groups


def _unused_zone(request: FitFields, used: list[Column]) -> list[Notice]:
    if request.time_zone is None or any(column.type == "datetime" for column in used):
        return []
    message = (
        "'time_zone' has no effect, because the fit uses no column of dates. If a column holds "
        "Unix time, upload the table with its type set to datetime in 'types'."
    )
    return [Notice("time_zone_unused", message)]


def _weights(dataset: Dataset, wanted: str, target: Column) -> Column:
    column = _numeric(dataset, wanted, "weights")
    if column is target:
        raise InvalidError("invalid_weights", "The target cannot be the weights. Choose another.")
    if float(column.summary.min or 0) < 0 or not column.summary.max:
        raise InvalidError(
            "invalid_weights",
            f"weights: {quoted(column.name)} holds a negative value, or only zeros. Weights are "
            "precisions: positive, or 0 to leave a row out.",
        )
    return column


def _exposure(
    dataset: Dataset, wanted: str | None, *, target: Column, weights: Column | None
) -> Column | None:
    if wanted is None:
        return None
    column = _numeric(dataset, wanted, "exposure")
    least = float(column.summary.min or 0)
    if column is target:
        fault = "is the target. Choose another column"
    elif column is weights:
        fault = "is the weights too. A row with more exposure already counts more: remove 'weights'"
    elif column.missing == dataset.rows:
        fault = "is empty. Choose another column"
    elif least < 0:
        fault = f"holds {least:g}, and an exposure cannot be negative. Correct or remove such rows"
    else:
        return column
    raise InvalidError("invalid_exposure", f"exposure: {quoted(column.name)} {fault}.")


def _exposure_of_probability(target: Column) -> InvalidError:
    return InvalidError(
        "invalid_exposure",
        f"exposure: {quoted(target.name)} is fitted as a probability, which cannot be an exposure "
        "times a rate. List that column in 'features' instead or, to count each yes as an event, "
        "set 'family' to poisson.",
    )
