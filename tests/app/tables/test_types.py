"""Column types, and values that could be read in two ways."""

import json
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal

import polars as pl
import pytest

from tests.app.tables.files import column, parquet, workbook


def test_a_late_stray_word_is_named(read):
    table = read("x,y\n" + "1.5,2\n" * 700 + "oops,2\n")
    assert table.values["x"] == [1.5] * 700 + [None]
    assert "'oops' in row 700 (line 702)" in table.warnings["stray_values"]


def test_a_late_decimal_comma_is_read(read):
    assert read("x;y\n" + "1;2\n" * 700 + "1,5;2\n").values["x"] == [1] * 700 + [1.5]


@pytest.mark.parametrize(
    "cells",
    [
        ["01234", "90210"],
        ["1A", "2A", "3A", "1B"],
        ["1M", "3M", "1Y", "2Y"],
        ["2008-09", "2009-10", "2012-13"],
        ["2D", "3H", "4S", "5C"],
        ["2014", "2014Q1", "2014Q2"],
        ["2008/09", "2009/10"],
        ["10²", "10³"],
        ["none", "missing"],
        ["1-5", "6-10"],
    ],
)
def test_labels_are_not_read_as_numbers(read, cells):
    assert read(column(*cells)).values["x"] == cells


def test_an_ambiguous_number_names_its_override(read):
    content = column("1,234", "5,678")
    assert read(content).values["x"] == [1234, 5678]
    assert "'decimal'" in read(content).warnings["ambiguous_number"]
    assert read(content, decimal=",").values["x"] == [1.234, 5.678]


def test_ambiguous_dates_are_not_guessed(read):
    content = column("01/02/2024", "03/04/2024")
    assert read(content).types["x"] == "text"
    assert "'date_order'" in read(content).warnings["ambiguous_dates"]
    assert read(content, date_order="day_first").values["x"][0] == datetime(2024, 2, 1)
    assert read(content, date_order="month_first").values["x"][0] == datetime(2024, 1, 2)


@pytest.mark.parametrize(
    "number", [20240101, 202401, 45292, 1704067200, 1704067200 * 10**3, 1704067200 * 10**9]
)
def test_numbered_dates_on_request(read, number):
    assert read(column(number), types={"x": "datetime"}).values["x"] == [datetime(2024, 1, 1)]


def test_types_match_names_loosely(read):
    assert read(column("1.10", "2"), types={" X ": "category"}).values["x"] == ["1.10", "2"]
    assert read(column("01234", "90210"), types={"x": "number"}).values["x"] == [1234, 90210]


def test_missing_values_replace_the_usual_marks(read):
    table = read("x,country\n-999.0,NA\n2.5,US\n", missing_values=["-999"])
    assert table.values == {"x": [None, 2.5], "country": ["NA", "US"]}


def test_workbook_cells(read):
    rows = [
        ["tiny", "formula", "typed", "version", "at", "ok"],
        [1e-12, ("=0.1+0.2", 0.1 + 0.2), "1.50", "1.10", time(1, 30), True],
        [-1e-12, ("=1/0", "#DIV/0!"), "12", "1.1", time(12), False],
    ]
    assert read(workbook(data=rows), types={"version": "category"}).values == {
        "tiny": [1e-12, -1e-12],
        "formula": [0.1 + 0.2, None],
        "typed": [1.5, 12],
        "version": ["1.10", "1.1"],
        "at": [datetime(1970, 1, 1, 1, 30), datetime(1970, 1, 1, 12)],
        "ok": ["true", "false"],
    }


def test_sheets(read):
    content = workbook(data=[["x"], [1], [2]], notes=[["k", "v"], *[["p", "q"]] * 4])
    assert read(content).values == {"x": [1, 2]}
    assert read(content, sheet="Notes").values == {"k": ["p"] * 4, "v": ["q"] * 4}
    assert read(content, sheet="2").format.sheet == "notes"


@pytest.mark.parametrize("decimal", [None, ","])
@pytest.mark.parametrize("write", [json.dumps, lambda rows: workbook(data=rows)])
def test_stored_numbers_ignore_the_decimal_mark_of_text(read, write, decimal):
    rows = [["a", "b"], [1.234, "1,5"], [2.345, "2,5"], ["-", "3,5"]]
    table = read(write(rows), decimal=decimal)
    assert table.values == {"a": [1.234, 2.345, None], "b": [1.5, 2.5, 3.5]}


def test_json_with_numbers_for_both_keys_is_read_by_column(read):
    table = read('{"2019": {"0": 1.5, "1": 2}, "2020": {"0": 3, "1": 4}}')
    assert table.values == {"2019": [1.5, 2], "2020": [3, 4]}
    assert "columns" in table.warnings["orientation_assumed"]


def test_parquet_types(read):
    cases = [
        (pl.Series([Decimal("1.25")]), 1.25),
        (pl.Series([2**100], dtype=pl.UInt128), 2.0**100),
        (pl.Series([float("nan")], dtype=pl.Float32), None),
        (pl.Series([True]), "true"),
        (pl.Series(["1"], dtype=pl.Categorical), "1"),
        (pl.Series([date(2024, 1, 2)]), datetime(2024, 1, 2)),
        (pl.Series([timedelta(minutes=1)]), 60),
        (
            pl.Series([datetime(2024, 1, 2, tzinfo=UTC)]).dt.convert_time_zone("Asia/Tokyo"),
            datetime(2024, 1, 2),
        ),
    ]
    columns = {f"v{at}": cells for at, (cells, _) in enumerate(cases)}
    table = read(parquet(pl.DataFrame(columns | {"nested": [[1]]})))
    assert list(table.values.values()) == [[value] for _, value in cases]
    assert "'nested'" in table.warnings["column_skipped"]
