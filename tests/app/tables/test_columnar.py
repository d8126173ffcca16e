"""Parquet and Feather as pyarrow and pandas write them."""

import io
from datetime import datetime
from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet
import pytest


def written(table, write=pyarrow.parquet.write_table):
    content = io.BytesIO()
    write(table, content)
    return content.getvalue()


@pytest.mark.parametrize("write", [pyarrow.parquet.write_table, pyarrow.feather.write_feather])
@pytest.mark.parametrize("zone", ["+05:30", "+09:30", "-03:30", "Asia/Kolkata"])
def test_any_zone_gives_utc(read, zone, write):
    table = pa.table({"t": pa.array([86_400], pa.timestamp("s", zone))})
    assert read(written(table, write)).values == {"t": [datetime(1970, 1, 2)]}


@pytest.mark.parametrize("frequency", ["Y", "Y-JUN", "Q", "Q-MAR", "M", "W", "D", "h", "min"])
def test_a_pandas_period_is_its_start(read, frequency):
    periods = pd.PeriodIndex(["1965-05-17 09:30", None, "2024-11-03 17:45"], freq=frequency)
    found = read(written(pa.Table.from_pandas(pd.DataFrame({"p": periods})))).values["p"]
    assert found == [periods[0].start_time, None, periods[2].start_time]


def test_wide_decimals_are_numbers(read):
    wide = pa.array([Decimal("1.5"), None, Decimal("-2e30")], pa.decimal256(76, 38))
    table = read(written(pa.table({"d": wide, "y": [1, 2, 4]})))
    assert table.values == {"d": pytest.approx([1.5, None, -2e30]), "y": [1, 2, 4]}


def test_a_type_that_cannot_be_read_costs_only_its_column(read):
    weekly = pd.DataFrame({"odd": pd.period_range("2020", periods=1, freq="W-WED"), "y": [1]})
    wide = pa.table({"odd": pa.array([Decimal(1)], pa.decimal256(20, 2)), "y": [1]})
    for content in (
        written(pa.Table.from_pandas(weekly)),
        written(wide, pyarrow.feather.write_feather),
    ):
        table = read(content)
        assert table.values == {"y": [1]}
        assert "'odd'" in table.warnings["column_skipped"]


def test_an_index_of_years_is_a_column(read):
    frame = pd.DataFrame({"y": [5, 3]}, index=pd.RangeIndex(2020, 2022, name="year"))
    assert read(frame.to_parquet()).values == {"y": [5, 3], "year": [2020, 2021]}
    assert read(frame.rename_axis(None).to_parquet()).values == {"y": [5, 3]}


def test_durations_are_seconds_to_the_microsecond(read):
    lengths = [-3600.5, None, 0.000001, 4e8]
    frame = pd.DataFrame({"d": pd.to_timedelta(lengths, unit="s")})
    assert read(frame.to_parquet()).values == {"d": lengths}


@pytest.mark.parametrize(
    ("kind", "second_day", "far"),
    [
        (pa.timestamp("us"), 86_400 * 10**6, 2**63 - 1),
        (pa.timestamp("ms", "UTC"), 86_400_000, -(2**63) + 1),
        (pa.timestamp("ms"), 86_400_000, 444_444_444_444_444),
        (pa.date32(), 1, 2**31 - 1),
    ],
)
def test_a_date_beyond_the_calendar_is_missing_and_reported(read, kind, second_day, far):
    table = read(
        written(pa.table({"y": [1.5, 2, 7], "until": pa.array([0, second_day, far], kind)}))
    )
    assert table.values["until"] == [datetime(1970, 1, 1), datetime(1970, 1, 2), None]
    assert "infinite_values" in table.warnings
