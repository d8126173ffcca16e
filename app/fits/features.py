"""Which of a dataset's columns a fit takes as features."""

from app.datasets.record import Dataset
from app.errors import InvalidError, listed, quoted
from app.tables.names import find_name
from app.tables.table import Column
from engine import Feature
from engine.service_api import MOST_LEVELS, Notice

MOSTLY_EMPTY = 0.5
# Text is a category when its values recur: it has at most this many for each filled row.
DEFAULT_DISTINCT_SHARE, NAMED_DISTINCT_SHARE = 0.5, 0.9
# A dataset does not count its different numbers or dates, so a plan assumes the fewest series.
LEAST_SERIES = 2
_ROLES = {"index": "a row index", "identifier": "an identifier", "row_number": "a row number"}


def upload_warnings(dataset: Dataset, names: set[str]) -> list[Notice]:
    """What the upload said about these columns, for a caller who looks only at the model."""
    about = tuple(f"{quoted(name)} " for name in names)
    return [w for w in dataset.warnings if w.message.startswith(about) or w.code == "totals_row"]


def why_not_numbers(dataset: Dataset, column: Column) -> str:
    if column.missing == dataset.rows:
        return "It is empty."
    if said := upload_warnings(dataset, {column.name}):
        return said[-1].message
    example = next(iter(column.summary.top or ()), None)
    return f"Its type is {column.type}" + (f", as in {quoted(example)}." if example else ".")


def not_numbers(dataset: Dataset, column: Column, field: str, more: str = "") -> InvalidError:
    """The refusal of a column that `field` named. `more` adds to the reason."""
    numbers = listed([quoted(each.name) for each in dataset.columns if each.type == "number"])
    sentences = (
        f"{field}: {quoted(column.name)} is not a column of numbers.",
        why_not_numbers(dataset, column),
        more,
        f"Choose one of {numbers}." if numbers else "Upload a table with numbers.",
    )
    return InvalidError(f"{field}_not_numeric", " ".join(filter(None, sentences)))


def as_feature(column: Column, *, is_series: bool = False) -> Feature:
    if is_series:
        return Feature(column.name, column.summary.distinct or LEAST_SERIES)
    if column.type in ("category", "text"):
        return Feature(column.name, levels=column.summary.distinct or 0)
    return Feature(column.name, origin=0.0 if column.type == "datetime" else None)


def named_features(
    dataset: Dataset, wanted: list[str], target: Column, *, series: list[Column]
) -> list[Column]:
    """A panel's `series` are among them, whether or not they are named."""
    features: dict[str, Column] = {}
    for name in wanted:
        column = dataset.column(find_name(name, dataset.names, "features"))
        fault = None
        if column is target:
            fault = "is the target. Remove it"
        elif column.name in features:
            fault = "is listed twice. List it once"
        elif (
            column not in series
            and column.type == "text"
            and not _has_many_levels(column, dataset, NAMED_DISTINCT_SHARE)
        ):
            fault = (
                f"cannot be a feature. {why_not_numbers(dataset, column)} Remove it, or upload "
                "the table with another type for it in 'types'"
            )
        if fault:
            raise InvalidError("invalid_feature", f"features: {quoted(column.name)} {fault}.")
        features[column.name] = column
    for column in series:
        features.setdefault(column.name, column)
    return list(features.values())


def default_features(
    dataset: Dataset, taken: list[Column], *, needed: list[Column], learn: bool
) -> tuple[list[Column], list[Notice]]:
    """`taken` starts with the target. The `needed` columns serve whatever they look like."""
    others = [column for column in dataset.columns if not any(column is t for t in taken)]
    reasons = {
        column.name: _reason_to_leave_out(column, dataset, taken[0], learn) for column in others
    }
    features = [column for column in others if reasons[column.name] is None or column in needed]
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
            + _remedy(dataset.column(name), dataset, taken[0]),
        )
        for name, reason in reasons.items()
    ]


def _remedy(column: Column, dataset: Dataset, target: Column) -> str:
    if _reason_to_leave_out(column, dataset, target, learn=True) is None:
        return " To use it, set 'missing' to 'learn'."
    nameable = column.type != "text" or _has_many_levels(column, dataset, NAMED_DISTINCT_SHARE)
    return " To use it, name it in 'features'." * nameable


def _has_many_levels(column: Column, dataset: Dataset, share: float) -> bool:
    """As postcodes have. Numbers or dates that could not be read as such are not levels."""
    misread = any(
        w.code in ("ambiguous_dates", "mixed_column")
        for w in upload_warnings(dataset, {column.name})
    )
    return not misread and MOST_LEVELS < as_feature(column).levels <= share * (
        dataset.rows - column.missing
    )


def _reason_to_leave_out(
    column: Column, dataset: Dataset, target: Column, learn: bool
) -> str | None:
    if column.missing == dataset.rows:
        return "empty"
    if column.role is not None:
        return _ROLES[column.role]
    if _has_many_levels(column, dataset, DEFAULT_DISTINCT_SHARE):
        return (
            None
            if learn
            else f"a category of {column.summary.distinct:,} levels, whose new ones would get nulls"
        )
    if column.type == "text" or as_feature(column).levels > MOST_LEVELS:
        return f"free text or an identifier, with {column.summary.distinct:,} different values"
    if not learn and dataset.rows - column.missing < MOSTLY_EMPTY * (dataset.rows - target.missing):
        return (
            f"missing in {column.missing:,} of {dataset.rows:,} rows, which it would take with it"
        )
    return None
