"""The estimator's dates follow the wall clock."""

from datetime import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from engine import IBRRegressor
from engine.columns.time_zones import offsets_at
from engine.sklearn.frames import FrameCoding

pytestmark = pytest.mark.filterwarnings("ignore::engine.FitWarning")
LONDON = "Europe/London"
# The clocks go forward on 31 March.
DAYS = pd.Series(pd.date_range("2024-02-05", periods=70, tz=LONDON))
IN_UTC = DAYS.dt.tz_convert("UTC")
LOCAL = DAYS.dt.tz_localize(None)
WITH_OFFSETS = pd.Series([datetime.fromisoformat(str(day)) for day in DAYS], dtype=object)
WALL_DAYS = 19_758 + np.arange(70)
SALES = np.where(DAYS.dt.day_of_week == 0, 200, 50) + np.random.default_rng(0).normal(size=70)


def frame(column):
    return (pl if isinstance(column, pl.Series) else pd).DataFrame({"day": column})


@pytest.mark.parametrize("zone", [LONDON, "Australia/Lord_Howe", "America/Sao_Paulo"])
def test_offsets_are_those_of_pandas(zone):
    instants = pd.date_range("2018-01-01", "2019-01-01", freq="30min", tz="UTC", unit="us")
    expected = instants.tz_convert(zone).tz_localize(None).asi8 - instants.asi8
    assert np.array_equal(offsets_at(instants.asi8.astype(float), zone), expected)


@pytest.mark.parametrize(
    ("column", "asked", "zone"),
    [
        (DAYS, None, LONDON),
        (DAYS.astype(object), None, LONDON),
        (DAYS.dt.tz_convert(f"dateutil/{LONDON}"), None, LONDON),
        (DAYS.astype(pd.ArrowDtype(pa.timestamp("us", LONDON))), None, LONDON),
        (pl.from_pandas(DAYS), None, LONDON),
        (IN_UTC, LONDON, LONDON),
        (LOCAL, "Asia/Tokyo", "Asia/Tokyo"),
        (WITH_OFFSETS, None, LONDON),
        (IN_UTC, None, LONDON),
        (LOCAL.dt.tz_localize("+05:30"), None, "Asia/Kolkata"),
    ],
)
def test_the_clock_that_a_column_follows(column, asked, zone):
    coding = FrameCoding.of(frame(column), asked)
    assert coding.zones == {0: zone}
    assert np.array_equal(coding(frame(column))[:, 0], WALL_DAYS)


def test_one_instant_is_one_number_however_it_is_spelled():
    coding = FrameCoding.of(frame(DAYS))
    seconds = IN_UTC.dt.as_unit("s").astype("int64")
    tokyo = DAYS.dt.tz_convert("Asia/Tokyo")
    spellings = [IN_UTC, tokyo, pl.from_pandas(tokyo), tokyo.astype(str), LOCAL, WITH_OFFSETS]
    for column in [*spellings, seconds, seconds * 1000, seconds * 10**9]:
        assert np.array_equal(coding(frame(column))[:, 0], WALL_DAYS)


@pytest.mark.slow
@pytest.mark.parametrize(
    "time", [DAYS, LOCAL, IN_UTC.to_numpy("datetime64[us]")], ids=["itself", "local", "values"]
)
def test_time_is_converted_as_its_column_is(time):
    estimator = IBRRegressor(time_zone=LONDON).fit(frame(IN_UTC), SALES, time=time)
    assert estimator.time_zones_ == {"day": LONDON}
    assert estimator.model_.predictor.forecast.step == 1
    monday = pd.Series([pd.Timestamp("2024-04-15", tz=LONDON).tz_convert("America/Lima")])
    assert estimator.predict(frame(monday)) == pytest.approx(200, abs=5)


def test_an_unknown_zone_is_refused_with_the_nearest():
    with pytest.raises(ValueError, match="Did you mean 'America/New_York'"):
        IBRRegressor(time_zone="new york").fit(frame(DAYS), SALES)
