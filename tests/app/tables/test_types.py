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


def test_an_ambiguous_number_is_asked_about(read, answered):
    content = "x\ty\n2,570\t1\n2,538\t2\n"
    assert read(content).values["x"] == ["2,570", "2,538"]
    assert answered(content, "2570") == [2570, 2538]
    assert answered(content, "2.570") == [2.57, 2.538]


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ('x,y\n"52,000",1\n"61,500",2\n', [52_000, 61_500]),
        ("x;y\n2,570;1\n2,538;2\n", [2.57, 2.538]),
        ("x;y\n250.000;1,5\n310.500;2\n", [250_000, 310_500]),
        ("x\ty\n950\t1\n1,200\t2\n", [950, 1200]),
        ("x\ty\n2,570\t1.5\n2,538\t2\n", [2570, 2538]),
    ],
)
def test_the_rest_of_a_file_settles_a_number(read, content, values):
    assert read(content).values["x"] == values


def test_ambiguous_dates_are_asked_about(answered):
    content = column("01/02/2024", "03/04/2024")
    assert answered(content, "day first")[0] == datetime(2024, 2, 1)
    assert answered(content, "month first")[0] == datetime(2024, 1, 2)


@pytest.mark.parametrize("form", ["%m/%d/%Y", "%d/%m/%Y", "%m.%d.%Y", "%d.%m.%Y", "%d/%m/%y"])
def test_a_regular_series_settles_its_order(read, form):
    months = [datetime(2021 + n // 12, n % 12 + 1, 1) for n in range(30)]
    assert read(column(*(f"{month:{form}}" for month in months))).values["x"] == months


def test_twelve_months_may_be_twelve_days(read):
    assert "x" in read(column(*(f"{month:02}.01.2022" for month in range(1, 13)))).questions


@pytest.mark.parametrize(
    "number", [20240101, 202401, 45292, 1704067200, 1704067200 * 10**3, 1704067200 * 10**9]
)
def test_numbered_dates_on_request(read, number):
    assert read(column(number), types={"x": "datetime"}).values["x"] == [datetime(2024, 1, 1)]


def test_types_match_names_loosely(read):
    assert read(column("1.10", "2"), types={" X ": "category"}).values["x"] == ["1.10", "2"]
    assert read(column("01234", "90210"), types={"x": "number"}).values["x"] == [1234, 90210]


def test_missing_values_add_to_the_usual_marks(read):
    content = "x,y,state\n-999.0,-999,NA\n2.5,NA,TX\n"
    everywhere = {"x": [None, 2.5], "y": [None, None], "state": [None, "TX"]}
    assert read(content, missing_values=["-999"]).values == everywhere
    of_one = {"x": {"missing_values": ["-999"]}, "state": {"missing_values": []}}
    assert read(content, columns=of_one).values == everywhere | {
        "y": [-999, None],
        "state": ["NA", "TX"],
    }


def test_digits_that_parquet_holds_as_text_stay_labels(read):
    table = read(parquet(pl.DataFrame({"zip": ["10115", "20095"], "y": [1, 2]})))
    assert table.values["zip"] == ["10115", "20095"]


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
