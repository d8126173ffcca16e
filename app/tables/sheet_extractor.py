"""A script that writes one sheet of a workbook as an Arrow file of text cells."""

import json
import sys
from contextlib import suppress
from pathlib import Path

import fastexcel
import polars as pl

# How a cell that holds a number comes out as text. A text cell such as '007' does not match.
_NUMBER = r"^-?(?:0|[1-9][0-9]*)(?:\.[0-9]+)?$"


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
            if sheet.height > 3 and sheet.width > 1:
                return name
            filled.append(name)
    return filled[0] if filled else None


def _cells(reader: fastexcel.ExcelReader, name: str) -> pl.DataFrame:
    """Text comes rounded to a few digits, so numbers are taken from a second, numeric reading."""
    text = reader.load_sheet(name, header_row=None, skip_rows=0, dtypes="string").to_polars()
    numbers = reader.load_sheet(name, header_row=None, skip_rows=0, dtypes="float").to_polars()
    columns = []
    for words, values in zip(text, numbers, strict=True):
        exact = values.cast(pl.String).str.strip_suffix(".0")
        is_number = words.str.contains(_NUMBER) & values.is_not_null() & (values.abs() < 2**53)
        columns.append(pl.when(is_number).then(exact).otherwise(words).alias(words.name))
    return pl.select(columns)


def main() -> None:
    request = json.load(sys.stdin)
    with suppress(ImportError, ValueError, OSError):
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (request["memory"], request["memory"]))
    reader = fastexcel.read_excel(Path(request["source"]).read_bytes())
    sheet = _choose(reader, request["sheet"])
    if sheet is not None:
        _cells(reader, sheet).write_ipc(request["target"])
    json.dump({"sheet": sheet, "sheets": reader.sheet_names}, sys.stdout)


if __name__ == "__main__":
    main()
