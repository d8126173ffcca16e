"""Checks a fit request against its dataset's description, and settles which columns it uses."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from app.datasets.store import Dataset
from app.errors import InvalidError, listed, quoted
from app.naming import Name, Reference
from app.tables.inference import MOST_LEVELS
from app.tables.names import find_name
from app.tables.table import Column
from engine import Budget, DataError, Feature, Settings
from engine.service_api import Notice, check, for_features

MOSTLY_EMPTY = 0.5
_ROLES = {"index": "a row index", "identifier": "an identifier", "row_number": "a row number"}


class FitRequest(Settings):
    model_config = ConfigDict(
        json_schema_extra={
            "examples": [{"dataset": "ozone", "target": "O3", "name": "ozone", "df": 1.1}]
        }
    )

    dataset: Reference = Field(description="An id, or a name: the newest of it.")
    target: str
    features: list[str] | None = Field(
        None, min_length=1, description="Default: every other usable column."
    )
    name: Name | None = Field(None, description="Each fit under a name is its next version.")
    weights: str | None = Field(None, description="A column of precision weights.")
    missing: Literal["drop", "error"] = Field("drop", description="For rows with a missing cell.")


class FitPlan(BaseModel):
    """What the job's row holds. Every column is named exactly."""

    dataset_id: str
    name: str | None
    target: str
    features: list[str]
    weights: str | None
    settings: Settings
    warnings: list[Notice]


def plan_fit(request: FitRequest, dataset: Dataset, budget: Budget) -> FitPlan:
    target = _numeric(dataset, request.target, "target")
    weights = None if request.weights is None else _weights(dataset, request.weights, target)
    taken = [target] if weights is None else [target, weights]
    if request.features is None:
        features, warnings = _default_features(dataset, taken)
    else:
        features, warnings = _named_features(dataset, request.features, taken), []
    used = [*taken, *features]
    if request.missing == "error" and (gaps := [column for column in used if column.missing]):
        counts = listed([f"{quoted(column.name)} in {column.missing:,}" for column in gaps])
        raise InvalidError(
            "missing_values", f"Rows lack a value: {counts}. Fill them, or set 'missing' to 'drop'."
        )
    settings = _settings(request, dataset)
    shapes = [_as_feature(column) for column in features]
    varying = [s for s, column in zip(shapes, features, strict=True) if not _constant(column)]
    if not varying and dataset.rows > 2:
        raise DataError("no_features", "Every feature is constant. Add one that varies.")
    most_rows = dataset.rows - max(column.missing for column in used)
    check(for_features(settings, shapes, varying), most_rows, varying, budget)
    names = {column.name for column in used}
    return FitPlan(
        dataset_id=dataset.id,
        name=request.name,
        target=target.name,
        features=[column.name for column in features],
        weights=weights and weights.name,
        settings=settings,
        warnings=warnings + _inherited(dataset, names),
    )


def _inherited(dataset: Dataset, names: set[str]) -> list[Notice]:
    """What the upload said about these columns, for a caller who looks only at the model."""
    about = tuple(f"{quoted(name)} " for name in names)
    return [w for w in dataset.warnings if w.message.startswith(about) or w.code == "totals_row"]


def _settings(request: FitRequest, dataset: Dataset) -> Settings:
    fields: dict[str, Any] = {name: getattr(request, name) for name in Settings.model_fields}
    if isinstance(request.bandwidths, dict):
        fields["bandwidths"] = {
            find_name(name, dataset.names, "bandwidths"): value
            for name, value in request.bandwidths.items()
        }
    return Settings(**fields)


def _as_feature(column: Column) -> Feature:
    return Feature(column.name, (column.summary.distinct or 0) * (column.type == "category"))


def _constant(column: Column) -> bool:
    if column.type == "category":
        return column.summary.distinct == 1
    return column.summary.min == column.summary.max


def _why_not_numbers(dataset: Dataset, column: Column) -> str:
    said = [warning.message for warning in _inherited(dataset, {column.name})]
    if column.missing == dataset.rows:
        return "It is empty."
    example = next(iter(column.summary.top or ()), None)
    return (
        said[-1]
        if said
        else f"Its type is {column.type}" + (f", as in {quoted(example)}." if example else ".")
    )


def _numeric(dataset: Dataset, wanted: str, field: str) -> Column:
    column = dataset.column(find_name(wanted, dataset.names, field))
    if column.type != "number":
        numbers = listed([quoted(each.name) for each in dataset.columns if each.type == "number"])
        raise InvalidError(
            f"{field}_not_numeric",
            f"{field}: {quoted(column.name)} is not a column of numbers. "
            f"{_why_not_numbers(dataset, column)} "
            + (f"Choose one of {numbers}." if numbers else "Upload a table with numbers."),
        )
    return column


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


def _named_features(dataset: Dataset, wanted: list[str], taken: list[Column]) -> list[Column]:
    features: dict[str, Column] = {}
    for name in wanted:
        column = dataset.column(find_name(name, dataset.names, "features"))
        fault = None
        if column is taken[0]:
            fault = "is the target. Remove it"
        elif column.name in features:
            fault = "is listed twice. List it once"
        elif column.type == "text":
            fault = (
                f"cannot be a feature. {_why_not_numbers(dataset, column)} Remove it, or upload "
                "the table with another type for it in 'types'"
            )
        elif _as_feature(column).levels > MOST_LEVELS:
            fault = f"has over {MOST_LEVELS} levels. Group them, or remove it"
        if fault:
            raise InvalidError("invalid_feature", f"features: {quoted(column.name)} {fault}.")
        features[column.name] = column
    return list(features.values())


def _default_features(dataset: Dataset, taken: list[Column]) -> tuple[list[Column], list[Notice]]:
    others = [column for column in dataset.columns if not any(column is t for t in taken)]
    reasons = {column.name: _reason_to_leave_out(column, dataset, taken[0]) for column in others}
    features = [column for column in others if reasons[column.name] is None]
    # With nothing else to go on, a count from 1 is the series's time axis.
    features = features or [column for column in others if column.role == "row_number"]
    for column in features:
        del reasons[column.name]
    if not features:
        found = listed([f"{quoted(name)} is {reason}" for name, reason in reasons.items()])
        raise InvalidError(
            "no_features",
            f"No column can serve as a feature{': ' if found else ''}{found}. Name 'features', or "
            "upload a table with more columns.",
        )
    return features, [
        Notice(
            "column_left_out",
            f"{quoted(name)} was left out: it is {reason}."
            + ("" if dataset.column(name).type == "text" else " To use it, name it in 'features'."),
        )
        for name, reason in reasons.items()
    ]


def _reason_to_leave_out(column: Column, dataset: Dataset, target: Column) -> str | None:
    if column.missing == dataset.rows:
        return "empty"
    if column.role is not None:
        return _ROLES[column.role]
    if column.type == "text" or _as_feature(column).levels > MOST_LEVELS:
        if any(w.code == "ambiguous_dates" for w in _inherited(dataset, {column.name})):
            return "dates whose order is unclear (upload it again with 'date_order')"
        return f"free text or an identifier, with {column.summary.distinct:,} different values"
    if dataset.rows - column.missing < MOSTLY_EMPTY * (dataset.rows - target.missing):
        return (
            f"missing in {column.missing:,} of {dataset.rows:,} rows, which it would take with it"
        )
    return None
