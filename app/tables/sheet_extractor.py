"""A script that writes one sheet of a workbook as an Arrow file of text cells."""

import json
import sys
from contextlib import suppress
from pathlib import Path
from typing import Literal

import fastexcel
import polars as pl

_TIME_ONLY = "1899-12-31 "  # the day that a time of day comes with


def _choose(reader: fastexcel.ExcelReader, asked: str | None) -> str | None:
    names = reader.sheet_names
    if asked is not None:
        by_position = {str(position): name for position, name in enumerate(names, 1)}
        by_name = {name.strip().casefold(): name for name in names}
        return (by_position | by_name).get(asked.strip().casefold())
    # A cover sheet with a line or two of notes is passed over for the first real table.
    filled = []
    for name in names:
        sheet = reader.load_sheet(name, header_row=None, dtypes="string")
        if sheet.height and sheet.visible == "visible":
            if (sheet.height > 3 and sheet.width > 1) or _is_mostly_numbers(reader, name):
                return name
            filled.append(name)
    return filled[0] if filled else None


def _read(
    reader: fastexcel.ExcelReader, name: str, kind: Literal["string", "float", "boolean"]
) -> pl.DataFrame:
    return reader.load_sheet(name, header_row=None, skip_rows=0, dtypes=kind).to_polars()


def _is_mostly_numbers(reader: fastexcel.ExcelReader, name: str) -> bool:
    numbers = sum(column.count() for column in _read(reader, name, "float"))
    return numbers > sum(column.count() for column in _read(reader, name, "string")) / 2


def _cells(reader: fastexcel.ExcelReader, name: str) -> tuple[pl.DataFrame, list[int]]:
    """The cells as text, and the columns that hold fractions stored as numbers.

    Text comes rounded to a few digits, so numbers are taken from a numeric reading. That also
    parses text such as '1.10', which only a reading as booleans leaves empty.
    """
    readings = (
        _read(reader, name, "string"),
        _read(reader, name, "float"),
        _read(reader, name, "boolean"),
    )
    columns, stored = [], []
    for at, (words, values, truths) in enumerate(zip(*readings, strict=True)):
        exact = values.cast(pl.String).str.strip_suffix(".0")
        is_number = truths.is_not_null() & ~words.is_in(["true", "false"]) & (values.abs() < 2**53)
        text = words.str.strip_prefix(_TIME_ONLY)
        columns.append(pl.when(is_number).then(exact).otherwise(text).alias(words.name))
        if (is_number & (values != values.round())).any():
            stored.append(at)
    return pl.select(columns), stored


def main() -> None:
    request = json.load(sys.stdin)
    with suppress(ImportError, ValueError, OSError):
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (request["memory"], request["memory"]))
    reader = fastexcel.read_excel(Path(request["source"]).read_bytes())
    sheet = _choose(reader, request["sheet"])
    stored: list[int] = []
    if sheet is not None:
        frame, stored = _cells(reader, sheet)
        frame.write_ipc(request["target"])
    json.dump({"sheet": sheet, "sheets": reader.sheet_names, "stored": stored}, sys.stdout)


if __name__ == "__main__":
    main()
