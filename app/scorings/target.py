"""A scored table's own target, read as the fit read it."""

import numpy as np
import polars as pl

from app.errors import InvalidError, quoted
from app.models.catalog import Served
from app.models.reading import ColumnReader
from app.models.record import Encoding, shown
from app.predictions.inputs import number_reader
from engine.service_api import NEW_LEVEL, Bools, Floats


def target_reader(served: Served) -> ColumnReader:
    record = served.record
    as_numbers = number_reader(served, record.target)
    if not (isinstance(record.negative, str) and isinstance(record.positive, str)):
        return as_numbers
    # A level's code is its position, so these are 0 and 1.
    levels = [record.negative, record.positive]
    encoding = Encoding(name=record.target, type="category", levels=levels)
    return ColumnReader(encoding, as_numbers.spelling)


def observed_values(
    served: Served,
    cells: pl.Series,
    reader: ColumnReader,
    *,
    is_data: Bools,
    first_row: int,
) -> Floats:
    """NaN where there is nothing to compare with. A third level is refused: it is no 0."""
    values, gaps = reader.read(cells)
    negative, positive = served.record.negative, served.record.positive
    if negative is not None and positive is not None:
        if isinstance(positive, float):
            values = np.select([values == negative, values == positive], [0.0, 1.0], NEW_LEVEL)
        unknown = np.flatnonzero(is_data & ~gaps & (values == NEW_LEVEL)).tolist()
        if unknown:
            raise InvalidError(
                "unknown_target_level",
                f"{quoted(served.record.target)} is {quoted(cells[unknown[0]])} in row "
                f"{first_row + unknown[0]}, counting from 0. The model knows {shown(positive)} and "
                f"{shown(negative)}. Correct or empty such cells, or remove the column.",
            )
    return np.where(is_data & ~gaps & np.isfinite(values), values, np.nan)
