"""Appended times keep their wall clock and their zone, whatever each file's format."""

import numpy as np
import pandas as pd
import pytest

from tests.support.appends import append, scored, written

ZONE = "Europe/Paris"
# The clocks go forward on 31 March.
TIMES = pd.date_range("2024-03-29", periods=120, freq="h", tz=ZONE)
LOAD = pd.DataFrame({"at": TIMES, "load": np.sin(TIMES.hour / 4) + np.arange(120) % 5 / 50})
SPELLINGS = {"place": f"%d %b %Y %H:%M {ZONE}", "offset": "%d/%m/%Y %H:%M %z", "local": "%F %R"}


def file_of(rows, kind):
    if kind == "parquet":
        return written(rows, kind)
    return written(rows.assign(at=rows["at"].dt.strftime(SPELLINGS[kind])), "csv")


@pytest.mark.parametrize(
    ("old", "new", "asked"),
    [
        ("parquet", "parquet", {}),
        ("parquet", "place", {}),
        ("offset", "offset", {}),
        ("offset", "parquet", {}),
        ("local", "parquet", {"time_zone": ZONE}),
    ],
)
def test_a_refit_equals_a_fit_of_one_upload(api, old, new, asked):
    whole = api.upload(file_of(LOAD, old))
    expected = api.fit(whole, "load", df=1.5, iterations=20, **asked)
    joined = append(api, api.upload(file_of(LOAD[:70], old)), file_of(LOAD[70:], new))
    found = api.fit(joined, None, like=expected["id"])
    for field in ("time_zone", "encodings", "criteria", "request"):
        assert found[field] == expected[field]
    predictions = [scored(api, expected, each)[1]["prediction"] for each in (joined, whole)]
    assert predictions[0].equals(predictions[1])
