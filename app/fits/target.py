"""What a fit takes as its target: numbers, or two levels of which one counts as 1."""

import math
from typing import NamedTuple

import numpy as np
import polars as pl

from app.datasets.record import Dataset
from app.errors import InvalidError, listed, quoted
from app.fits.features import not_numbers
from app.models.record import Level, shown
from app.tables.columns import LONGEST_SHOWN_LEVEL
from app.tables.table import Column
from engine import DataError, Settings
from engine.service_api import Floats, Levels, meaning_of, no_and_yes, require_support

# Room for the rounding of a column's mean and variance. The job then looks at every value.
VARIANCE_TOLERANCE = 1e-4


class TwoLevels(NamedTuple):
    negative: Level
    positive: Level


def levels_of(dataset: Dataset, target: Column, positive: Level | bool | None) -> TwoLevels | None:
    """The levels that count as 0 and 1. None for numbers that are fitted as they are."""
    if target.type == "number":
        return None if positive is None else _two_numbers(dataset, target, positive)
    if target.type != "category":
        raise not_numbers(dataset, target, "target")
    levels = _two_words(dataset, target)
    if positive is not None:
        return _with_positive(target, levels, positive)
    if no_and_yes(levels):
        return _with_positive(target, levels, True)
    raise InvalidError(
        "target_not_numeric",
        f"target: {quoted(target.name)} has the levels {_both(levels)}. Set 'positive' to the one "
        "whose probability you want.",
    )


def check_family(settings: Settings, dataset: Dataset, target: Column, *, as_levels: bool) -> None:
    """Refuses a family that the target's range rules out."""
    if (family := settings.family) is None:
        return
    if as_levels:
        require_support(family, least=0, most=1)
    elif not (family == "binomial" and _has_two_numbers(dataset, target)):
        least, most = _range(target)
        require_support(family, least=least, most=most)


def as_ones_and_zeros(name: str, values: pl.Series, levels: TwoLevels) -> Floats:
    """`values` are the training rows', and have no gaps."""
    if isinstance(levels.positive, str):
        values = values.cast(pl.String)
        yes_spellings = [text for text in values.unique() if _is_positive(text, levels)]
        is_yes = values.is_in(yes_spellings).to_numpy()
    else:
        numbers = values.cast(pl.Float64).to_numpy()
        if not np.isin(numbers, list(map(float, levels))).all():
            raise _not_two_numbers(name)
        is_yes = numbers == levels.positive
    if is_yes.all() or not is_yes.any():
        left = levels.positive if is_yes.any() else levels.negative
        raise DataError(
            "constant_target",
            f"{quoted(name)} is {shown(left)} in every row that can be fitted. Add rows of the "
            "other level or, if those have gaps, set 'missing' to 'learn'.",
        )
    return is_yes.astype(float)


def _is_positive(text: str, levels: TwoLevels) -> bool:
    # The two levels themselves may differ by case alone.
    return text != levels.negative and meaning_of(text) == meaning_of(str(levels.positive))


def _two_words(dataset: Dataset, target: Column) -> list[str]:
    """A category's two levels. Of several spellings, as in Yes and yes, the commonest stands."""
    spellings = list(target.summary.top or ())  # the commonest first
    if any(len(text) >= LONGEST_SHOWN_LEVEL for text in spellings):
        raise not_numbers(dataset, target, "target")
    count = target.summary.distinct or 0
    if count == 2:
        return spellings
    by_meaning = {meaning_of(text): text for text in reversed(spellings)}
    if len(by_meaning) == 2 and count == len(spellings):
        return [text for text in spellings if text in by_meaning.values()]
    found = f"It has {count:,} level{'s' * (count != 1)}: {listed(list(map(quoted, spellings)))}."
    raise not_numbers(dataset, target, "target", f"{found} A yes/no target needs exactly two.")


def _two_numbers(dataset: Dataset, target: Column, positive: Level | bool) -> TwoLevels:
    if not _has_two_numbers(dataset, target):
        raise _not_two_numbers(target.name)
    return _with_positive(target, list(_range(target)), positive)


def _has_two_numbers(dataset: Dataset, column: Column) -> bool:
    """Only then does the variance reach its bound of (mean - least)(most - mean)."""
    mean, deviation = column.summary.mean, column.summary.std
    if mean is None or not deviation:
        return False
    least, most = _range(column)
    rows = dataset.rows - column.missing
    variance = deviation * deviation * (rows - 1) / rows
    return math.isclose(variance, (mean - least) * (most - mean), rel_tol=VARIANCE_TOLERANCE)


def _range(column: Column) -> tuple[float, float]:
    return float(column.summary.min or 0), float(column.summary.max or 0)


def _not_two_numbers(name: str) -> InvalidError:
    return InvalidError(
        "invalid_positive",
        f"positive: {quoted(name)} does not have exactly two values. Remove 'positive', or choose "
        "a target that has two.",
    )


def _with_positive(
    target: Column, levels: list[str] | list[float], positive: Level | bool
) -> TwoLevels:
    code = Levels(map(str, levels)).code_of(str(positive))
    if code is None:
        raise InvalidError(
            "invalid_positive",
            f"positive: {quoted(target.name)} has the levels {_both(levels)}, and you gave "
            f"{shown(positive)}. Name one of the two.",
        )
    return TwoLevels(negative=levels[1 - code], positive=levels[code])


def _both(levels: list[str] | list[float]) -> str:
    return f"{shown(levels[0])} and {shown(levels[1])}"
