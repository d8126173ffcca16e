"""One table, saved in many ways. Each must read as its clean twin."""

import bz2
import gzip
import json
import lzma
from datetime import datetime

import polars as pl
import pytest

from tests.app.tables.files import feather, parquet, workbook, zipped

CLEAN = """city,day,price,n
Zürich,2024-01-13,1200.5,3
Köln,2024-02-01,-0.25,
Zürich,2024-03-20,7.75,12
"""
VALUES = {
    "city": ["Zürich", "Köln", "Zürich"],
    "day": [datetime(2024, 1, 13), datetime(2024, 2, 1), datetime(2024, 3, 20)],
    "price": [1200.5, -0.25, 7.75],
    "n": [3, None, 12],
}
TYPES = {"city": "category", "day": "datetime", "price": "number", "n": "number"}
HEADER, *LINES = CLEAN.splitlines()
BODY = "".join(f"{line}\n" for line in LINES)
NAMES = list(VALUES)
ROWS = [list(row) for row in zip(*VALUES.values(), strict=True)]
RECORDS = [dict(zip(NAMES, row, strict=True)) for row in ROWS]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SPACED = CLEAN.replace(",\n", ",NA\n").replace(",", "   ")


def as_json(document):
    return json.dumps(document, default=datetime.isoformat)


def respelled(column, *cells):
    rows = [line.split(",") for line in LINES]
    for row, cell in zip(rows, cells, strict=True):
        row[NAMES.index(column)] = f'"{cell}"'
    return "".join(",".join(row) + "\n" for row in [NAMES, *rows])


QUIET = {
    "clean": CLEAN,
    "no last line end": CLEAN.rstrip(),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16")},
    "gzip": gzip.compress(CLEAN.encode()),
    "bz2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped({"d/": "", "d/t.csv": CLEAN, "__MACOSX/d/._t.csv": "x", "README.txt": "Hello"}),
    "workbook in a zip": zipped({"t.xlsx": workbook(data=[NAMES, *ROWS])}),
    "feather": feather(pl.DataFrame(VALUES)),
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "whitespace": SPACED,
    "declared separator": "sep=;\n" + EUROPEAN,
    "spaces after commas": CLEAN.replace(",", ", "),
    "spaces before quotes": respelled("price", "1,200.5", "-0.25", "7.75").replace(',"', ', "'),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "empty first column": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "empty last rows": CLEAN + ",,,\n\n",
    "commented header": "# " + CLEAN,
    "decimal commas": EUROPEAN,
    "grouped by points": EUROPEAN.replace("1200", "1.200"),
    "grouped by spaces": EUROPEAN.replace("1200", "1\u202f200"),
    "exponents": respelled("price", "1.2005E+03", "-2.5e-1", "775e-2"),
    "unicode minus": CLEAN.replace("-0.25", "−0.25"),
    "accounting": respelled("price", "1,200.50", "(0.25)", "7.75"),
    "day first": respelled("day", "13/01/2024", "01/02/2024", "20/03/2024"),
    "month first": respelled("day", "1/13/2024", "2/1/2024", "3/20/2024"),
    "month names": respelled("day", "Jan 13, 2024", "1 February 2024", "20-Mar-24"),
    "sas dates": respelled("day", "13JAN2024", "01FEB2024", "20MAR2024"),
    "zones": respelled("day", "2024-01-13T02:00+02:00", "2024-02-01T00:00:00Z", "2024-03-20"),
    **{
        f"missing as {mark}": respelled("n", 3, mark, 12)
        for mark in ("NA", "N/A", "NaN", "null", "#N/A", "\\N", "-", "None", "?")
    },
    "json records": as_json(RECORDS),
    "json wrapped": as_json({"count": 3, "results": RECORDS}),
    "json in an answer": as_json({"lat": 5, "units": {"n": "kg"}, "daily": VALUES}),
    "json after paging": as_json([{"page": 1}, RECORDS]),
    "json two levels down": as_json({"data": {"items": RECORDS}}),
    "json columns": as_json(VALUES),
    "json rows": as_json([NAMES, *ROWS]),
    "json split": as_json({"columns": NAMES, "index": [0, 1, 2], "data": ROWS}),
    "json by column": as_json({name: dict(enumerate(cells)) for name, cells in VALUES.items()}),
    "json by row": as_json(dict(enumerate(RECORDS))),
    "json by named row": as_json(dict(zip("pqr", RECORDS, strict=True))),
    "json lines": "\n".join(map(as_json, RECORDS)),
    "json lines in gzip": gzip.compress("\n".join(map(as_json, RECORDS)).encode()),
    "parquet": parquet(pl.DataFrame(VALUES)),
    "xlsx": workbook(data=[NAMES, *ROWS]),
}
NOTED = {
    "cp1252": (CLEAN.encode("cp1252"), "encoding_guessed"),
    "utf-16 with no mark": (CLEAN.encode("utf-16-le"), "encoding_guessed"),
    "title of four cells": ("Prices,North,Draft,Confidential\n" + CLEAN, "lines_skipped"),
    "dashes for units": (f"{HEADER}\n,,-,-\n{BODY}", "row_skipped"),
    "title": ("Prices in 2024\n\n" + CLEAN, "lines_skipped"),
    "padded title": ("Prices,,,\n,,,\n" + CLEAN, "lines_skipped"),
    "comments": ("# made today\n# by us\n" + CLEAN, "lines_skipped"),
    "units": (f"{HEADER}\n,,EUR,pieces\n{BODY}", "row_skipped"),
    "labelled units": (f"{HEADER}\nUnit,,EUR,pieces\n{BODY}", "row_skipped"),
    "units beside labels": (f"{HEADER}\nname,,EUR/kg,kg\n{BODY}", "row_skipped"),
    "metadata table": ("lat,lon,z,m,zone\n52.5,13.4,38,0,GMT\n\n" + CLEAN, "lines_skipped"),
    "logger": ('"TOA5","Station","CR1000","1234","Std.32","CPU:a.cr1"\n' + CLEAN, "lines_skipped"),
    "prose": ("Some Station\nHeight 5m above sea level\n" + SPACED, "lines_skipped"),
    "prose that fits": ("Prices in four cities\n" + SPACED, "lines_skipped"),
    "second table": (CLEAN + "\nname,last,sum,n\nall,2024-03-20,9,2\n", "row_skipped"),
    "totals first": (f"{HEADER}\nTotal,,1208,15\n{BODY}", "totals_row"),
    "subtotal": (CLEAN.replace("-0.25,\n", "-0.25,\nQ1 total,,1200.25,3\n"), "totals_row"),
    "rows in quotes": ("".join(f'"{line}"\n' for line in [HEADER, *LINES]), "one_column"),
    "csv in a sheet": (workbook(data=[[line] for line in [HEADER, *LINES]]), "one_column"),
    "json of two tables": (as_json({"notes": [{"n": "kg"}], "daily": VALUES}), "table_chosen"),
    "repeated header": (CLEAN.replace("Köln", f"{HEADER}\nKöln"), "row_skipped"),
    "empty row": (CLEAN.replace("Köln", ",,,\nKöln"), "empty_rows"),
    "note": (CLEAN + "Source: our own survey\n", "row_skipped"),
    "row count": (CLEAN + "(3 rows)\n", "row_skipped"),
    "totals": (CLEAN + "Total,,1208,15\n", "totals_row"),
    "means": (CLEAN + "Average,,402.67,7.5\n", "totals_row"),
    "currency": (respelled("price", "$1,200.50", "-$0.25", "$7.75"), "unit_removed"),
    "percent": (respelled("price", "120050%", "-25%", "775%"), "unit_removed"),
    "xlsx title": (workbook(data=[["Prices"], [], NAMES, *ROWS]), "lines_skipped"),
    "xlsx cover": (workbook(cover=[["Read me"]], data=[NAMES, *ROWS]), "sheet_chosen"),
}
FORMS = {name: (content, None) for name, content in QUIET.items()} | NOTED


@pytest.mark.parametrize("form", FORMS)
def test_form_reads_as_its_clean_twin(read, form):
    content, warning = FORMS[form]
    table = read(content)
    assert list(table.values.items()) == list(VALUES.items())
    assert table.types == TYPES
    assert table.roles == table.questions == {}
    assert set(table.warnings) == {warning} - {None}


@pytest.mark.parametrize("form", ["decimal commas", "whitespace", "cp1252", "title", "xlsx cover"])
def test_the_reported_format_serves_as_overrides(read, form):
    content, _ = FORMS[form]
    options = read(content).format.model_dump(exclude={"type", "compression"})
    table = read(content, **options)
    assert table.values == VALUES
    assert table.warnings == {}


@pytest.mark.parametrize(
    ("header", "separator"),
    [
        (f",{HEADER}", ","),
        ('"","city","day","price","n"', ","),
        (f"Unnamed: 0,{HEADER}", ","),
        ('"city" "day" "price" "n"', " "),
    ],
)
def test_the_index_of_pandas_and_r_is_marked(read, header, separator):
    rows = [[f'"{at}"', *line.split()] for at, line in enumerate(SPACED.splitlines())][1:]
    table = read("\n".join([header, *map(separator.join, rows)]))
    ((index, role),) = table.roles.items()
    assert role == "index"
    assert table.values == {index: [1, 2, 3], **VALUES}


def test_no_header(read):
    table = read(BODY)
    assert table.values == {f"column_{at}": v for at, v in enumerate(VALUES.values(), 1)}
    assert "header_row" in table.warnings["no_header"]


@pytest.mark.parametrize(
    ("code_page", "names"),
    [
        ("cp1251", "Москва|Санкт-Петербург|Нижний Новгород"),
        ("cp1250", "Łódź|Gdańsk|Wrocław"),
        ("cp932", "東京|大阪|札幌"),
        ("cp1252", "from £5|from £8"),
    ],
)
def test_a_legacy_code_page(read, code_page, names):
    content = "city;n\n" + "".join(f"{name};5\n" for name in names.split("|"))
    assert read(content.encode(code_page)).values["city"] == names.split("|")


def test_a_code_page_can_be_named(read):
    assert read("x\nПермь\n".encode("cp855"), encoding="cp855").values["x"] == ["Пермь"]
