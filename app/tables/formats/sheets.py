"""One sheet of a workbook, as a frame of text cells."""

from itertools import chain

import fastexcel
import numpy as np
import polars as pl

from app.tables.formats.sheet_markup import Markup
from app.tables.layout.header import SAMPLE_ROWS
from app.tables.values.durations import as_elapsed
from app.tables.values.lone_cells import is_value
from app.tables.values.missing import MARKS
from app.tables.values.numbers import NEARLY_ALL, marked_as_stored

_TIME_ONLY = "1899-12-31 "  # the day that a time of day comes with


def choose_sheet(reader: fastexcel.ExcelReader, asked: str | None) -> str | None:
    names = reader.sheet_names
    if asked is not None:
        by_position = {str(position): name for position, name in enumerate(names, 1)}
        by_name = {name.strip().casefold(): name for name in names}
        return (by_position | by_name).get(asked.strip().casefold())
    filled = []
    for name in names:
        sheet = reader.load_sheet(name, header_row=None, n_rows=SAMPLE_ROWS, dtypes="string")
        if sheet.height and sheet.visible == "visible":
            if _holds_data(sheet.to_polars()):
                return name
            filled.append((name, sheet.height * sheet.width))
    return max(filled, key=lambda each: each[1])[0] if filled else None


def _holds_data(sheet: pl.DataFrame) -> bool:
    """A cover or a list of contents has no column of figures, and its words seldom recur."""
    columns = [[cell for cell in cells if cell and cell not in MARKS] for cells in sheet]
    cells = list(chain(*columns))
    if sheet.height <= 3 or sheet.width == 1:
        return 2 * sum(map(is_value, cells)) > len(cells)
    lower = [column[len(column) // 2 :] for column in columns if len(column) > 2]
    figures = [part for part in lower if sum(map(is_value, part)) >= NEARLY_ALL * len(part)]
    steps = (pl.Series(part).cast(int, strict=False).diff().slice(1) for part in figures)
    is_measured = any(each.ne_missing(1).any() for each in steps)  # and no mere numbering
    return is_measured or 2 * len(set(cells)) <= len(cells)


def _read(reader: fastexcel.ExcelReader, name: str, kind: fastexcel.DType) -> pl.DataFrame:
    return reader.load_sheet(name, header_row=None, skip_rows=0, dtypes=kind).to_polars()


def sheet_cells(
    reader: fastexcel.ExcelReader, name: str, markup: Markup
) -> tuple[pl.DataFrame, list[int]]:
    """The cells as text, and the columns that hold fractions stored as numbers.

    Text comes rounded to a few digits, so numbers are taken from a numeric reading. That also
    parses text such as '1.10', which only a reading as booleans leaves empty.
    """
    sheet = reader.load_sheet(name, header_row=None, skip_rows=0, dtypes="string")
    places = [column.absolute_index for column in sheet.selected_columns]
    readings = (sheet.to_polars(), _read(reader, name, "float"), _read(reader, name, "boolean"))
    columns, stored = [], []
    for at, (words, values, truths) in enumerate(zip(*readings, strict=True)):
        exact = values.cast(pl.String).str.strip_suffix(".0")
        is_number = truths.is_not_null() & ~words.is_in(["true", "false"]) & (values.abs() < 2**53)
        text = words.str.strip_prefix(_TIME_ONLY)
        if places[at] in markup.elapsed or _runs_past_a_day(words):
            lengths = _read(reader, name, "duration").select(as_elapsed(pl.nth(at)))
            text = lengths.to_series().fill_null(text)
        is_fraction = (is_number & (values != values.round())).fill_null(False)
        if is_fraction.any():
            stored.append(at)
        elif places[at] in markup.padded:
            exact = exact.str.zfill(markup.padded[places[at]])
        cells = pl.select(pl.when(is_number).then(exact).otherwise(text)).to_series()
        cells = marked_as_stored(cells, is_fraction)
        columns.append(_merged_down(cells, places[at], markup).alias(words.name))
    return pl.DataFrame(columns), stored


def _runs_past_a_day(words: pl.Series) -> bool:
    """Hours past 24 come as the first days of 1900."""
    return words.str.starts_with(_TIME_ONLY).any() and words.str.starts_with("1900-").any()


def _merged_down(cells: pl.Series, column: int, markup: Markup) -> pl.Series:
    """A merged range keeps its value in its top cell alone."""
    ranges = [(first, last) for at, first, last in markup.merged if at == column]
    source = np.arange(len(cells))
    for first, last in ranges:
        source[first : last + 1] = first
    return cells.gather(source) if ranges else cells
