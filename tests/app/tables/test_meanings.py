"""No value changes its meaning in silence."""

from datetime import datetime

import pytest

from tests.app.tables.files import column

MORNING = datetime(2024, 1, 15, 9, 30)
DATES = {
    datetime(2023, 4, 1): (
        "Apr-23|Apr/23|APR23|APR2023|Apr '23|2023 Apr|2023-Apr|2023M04|2023m4|2023-M04|April 2023|"
        "2023Q2|2023-Q2|2023 q2|Q2 2023|Q2-23|Q2'23|2Q23|2Q2023|"
        "2023MM04|2023:04|2023年4月|avril 2023|abril de 2023|2023-T2|2023K2|2023 Qtr 2|"
        "Quarter 2 2023|2. Quartal 2023|2nd quarter 2023|2023-04-01/2023-04-07"
    ),
    datetime(2023, 7, 1): "2023H2|2023-S2|H2 2023",
    datetime(2024, 12, 30): "2025-W01|2025W01|2025-W01-1|2025W011|W1 2025",
    MORNING: (
        "2024/01/15 10:30:00 AM GMT+1|2024-01-15 15:00 UTC+5:30|2024-01-15 10:30:00+01|"
        "2024-01-15 10:30:00 CET|1/15/2024 1:30 a.m. PST|2024-01-15 04:30:00.000 America/New_York|"
        "2024-01-15T10:30:00+01:00[Europe/Paris]|2024-01-15 09:30:00 +0000 UTC|"
        "Mon Jan 15 2024 10:30:00 GMT+0100 (Central European Standard Time)|"
        "Mon Jan 15 09:30:00 UTC 2024|Mon Jan 15 09:30:00 +0000 2024|"
        "15JAN2024:09:30:00|15JAN24:09:30:00.000|15jan2024 09:30:00|15-JAN-24 09.30.00.000000 AM|"
        "2024-01-15-09.30.00.000000|Jan 15 2024  9:30AM|Jan 15 2024 09:30:00:000AM|"
        "2024-01-15 10:30:00.0000000 +01:00|20240115T093000Z|Mon, 15 Jan 2024 09:30:00 GMT|"
        "1/15/2024, 9:30:00\u202fAM|January 15, 2024 at 9:30 AM|15. Januar 2024 09:30 Uhr"
    ),
}


@pytest.mark.parametrize(
    ("cell", "moment"), [(cell, at) for at, cells in DATES.items() for cell in cells.split("|")]
)
def test_periods_and_timestamps(read, cell, moment):
    table = read(column(cell, "", cell))
    assert (table.values["x"], table.warnings) == ([moment, None, moment], {})


def test_a_column_may_mix_spellings(read):
    for moment, cells in DATES.items():
        assert set(read(column(*cells.split("|"))).values["x"]) == {moment}


@pytest.mark.parametrize(
    ("cells", "values", "warning"),
    [
        (["950", "1.1K", "2.1M", "3B"], [950, 1100, 2_100_000, 3e9], "magnitude_applied"),
        (["5k", "7k"], [5000, 7000], "magnitude_applied"),
        (["$1.2M", "$950", "($3.5bn)", "$4m"], [1.2e6, 950, -3.5e9, 4e6], "magnitude_applied"),
        (["1,5 Mio. €", "800 €"], [1.5e6, 800], "magnitude_applied"),
        (["300 K", "310 K"], [300, 310], "unit_removed"),
        (["5-star", "3-star"], [5, 3], "unit_removed"),
        (["5m", "7m"], [5, 7], "unit_removed"),
        (["$5", "USD 6"], [5, 6], "unit_removed"),
        ([" $1,200.50 ", " $(300.00)", " $-   ", "$   7"], [1200.5, -300, 0, 7], "unit_removed"),
        (["1,50 €", "-   €", "12,- €"], [1.5, 0, 12], "unit_removed"),
        (["$5", "-", "$6"], [5, None, 6], "missing_mark_assumed"),
        (
            ["58.1 p", ":", "71.0 e", "33.3", "45.1 ep"],
            [58.1, None, 71, 33.3, 45.1],
            "footnotes_removed",
        ),
        (["8.5*", "9.5", "3 (p)", "4[1]"], [8.5, 9.5, 3, 4], None),
        (["1:05:10", "31:02:00", "-0:00:30"], [3910, 111_720, -30], "unit_removed"),
        (["59:30", "1:02:10"], [3570, 3730], "unit_removed"),
        (["1:23.5", "0:59.25"], [83.5, 59.25], "unit_removed"),
        (["8:15", "37:30"], [29_700, 135_000], "unit_removed"),
        (
            ["0 days 01:05:00", "-1 days +23:00:00", "1 day, 2:00:00"],
            [3900, -3600, 93_600],
            "unit_removed",
        ),
        (["1h 5m", "45m", "2 min 30 s"], [3900, 2700, 150], "unit_removed"),
        (["PT1H5M", "P1DT0H0M1.5S"], [3900, 86_401.5], "unit_removed"),
        (["12345678901234567890", "1"], [1.2345678901234567e19, 1], "digits_lost"),
        (["202311", "202312", "202401", "202402", "202403"], None, "dates_as_numbers"),
    ],
)
def test_numbers(read, cells, values, warning):
    table = read(column(*cells))
    assert table.values["x"] == (values or list(map(int, cells)))
    assert warning in table.warnings if warning else not table.warnings
    assert "stray_values" not in table.warnings


@pytest.mark.parametrize(
    ("cells", "moment", "is_sure"),
    [
        (["10.2023", "01.2024"], datetime(2023, 10, 1), True),
        (["2023.10", "2024.01"], datetime(2023, 10, 1), False),
        (["202401152330", "202401160000"], datetime(2024, 1, 15, 23, 30), True),
        (["20240115233005", "20240116000000"], datetime(2024, 1, 15, 23, 30, 5), True),
        (["20240115", "20240116"], datetime(2024, 1, 15), True),
        (["45306", "45307"], datetime(2024, 1, 15), False),
    ],
)
def test_dates_that_could_be_numbers(read, cells, moment, is_sure):
    content = column(*cells).replace("x", "time")
    table = read(content)
    assert table.values["time"][0] == moment if is_sure else "dates_as_numbers" in table.warnings
    assert read(content, types={"time": "datetime"}).values["time"][0] == moment


def test_a_duration_is_no_time_of_day(read):
    table = read("duration,y\n3:45,1\n4:10,2\n")
    assert table.values["duration"] == [13_500, 15_000]
    assert "0:12:30" in table.warnings["unit_removed"]
    assert read("pace,y\n3:45,1\n4:10,2\n").values["pace"] == [225, 250]


def test_dates_that_a_spreadsheet_may_have_swapped_are_asked_about(read):
    swapped = ["2024-11-01", "2024-12-01", "13/01/2024", "14/01/2024"]
    assert "swapped" in read(column(*swapped)).questions["x"].message
    assert not read(column(*swapped, "2024-01-15")).questions


def test_clock_times_are_seconds_on_request(read):
    assert read(column("1:05:10", "8:15:00"), types={"x": "number"}).values["x"] == [3910, 29_700]


def test_another_columns_comma_does_not_silently_make_thousands(read):
    content = "lat;price\n48.137;12,5\n52.520;13,5\n"
    assert "48137" in read(content).questions["lat"].message
    assert read(content, decimal=".").values == {"lat": [48.137, 52.52], "price": [12.5, 13.5]}


@pytest.mark.parametrize("mark", "-/.")
def test_a_short_year_that_could_come_first_is_asked_about(answered, mark):
    content = column(*(mark.join(["24", "01", day]) for day in ("15", "16")))
    assert answered(content, "year first")[0] == datetime(2024, 1, 15)


@pytest.mark.parametrize("years", [[1949, 1955, 1971, 1988], [1971, 1999, 2005, 2024]])
def test_two_digit_years_stay_together(read, years):
    table = read(column(*(f"15-Mar-{year % 100:02}" for year in years)))
    assert [day.year for day in table.values["x"]] == years


@pytest.mark.parametrize("century", [1900, 2000])
def test_two_digit_years_far_ahead_are_asked_about(answered, century):
    days = answered(column("15-Mar-62", "15-Mar-65"), f"{century + 62} to {century + 65}")
    assert [day.year for day in days] == [century + 62, century + 65]


def test_a_number_beside_a_month_may_be_a_day(read):
    assert "a day" in read(column("Jan-14", "Jan-15", "Jan-16")).questions["x"].message


@pytest.mark.parametrize(
    ("cells", "code"),
    [
        ([12, 14, 13, -6999], "-6999"),
        ([12.1, -999, 13.4], "-999"),
        ([315.7, -99.99, 317.4], "-99.99"),
        ([2, 1479, -200, -200, 166], "-200"),
        ([1, 2, 5, 998, 999], "999 or 998"),
        (["2024-01-13", "9999-12-31", "2024-03-01"], "9999-12-31"),
        ([199, 499, 999, 750], None),
        ([-200, -150, 0, 180], None),
        ([0, 999, 0], None),
    ],
)
def test_codes_for_missing_values(read, answered, cells, code):
    question = read(content := column(*cells)).questions.get("x")
    assert question is None if code is None else f"is {code} in" in question.message
    if code:
        assert answered(content, "missing").count(None) == sum(
            str(cell) in code.split() for cell in cells
        )
        assert None not in answered(content, "a real value")


def test_na_is_a_level_among_regions(read):
    assert read(column("NA", "EU", "APAC")).values["x"][0] == "NA"
    assert read(column("NA", "red", "blue")).values["x"][0] is None
    assert "missing_mark_assumed" in read(column("NA", "TX", "CA")).warnings


def test_america_is_not_the_morning(read):
    times = ["12:30 America/Lima", "19:30 America/Lima", "7:30 pm America/Lima"]
    found = read("t\n" + "\n".join(f"2024-01-15 {time}" for time in times)).values["t"]
    assert [moment.hour for moment in found] == [17, 0, 0]


@pytest.mark.parametrize("name", ["OrderDate", "order_date", "timestamp", "candidates"])
def test_a_name_says_whether_numbers_are_dates(read, name):
    table = read(f"{name},y\n45306,1\n45307,2\n")
    assert table.values[name][0] == (45306 if name == "candidates" else datetime(2024, 1, 15))
