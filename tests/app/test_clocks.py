"""Cycles follow the wall clock, by every way in."""

import io
import json
import zipfile
from datetime import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest

from app.datasets import parts
from app.datasets.record import Dataset
from app.upgrades.records import upgraded_model
from ibr_client import Client
from tests.support.tables import as_csv, assert_problem, codes
from tests.support.ways_in import as_files, as_rows, scored

pytestmark = pytest.mark.filterwarnings("ignore::ibr_client.IBRWarning")
LONDON = "Europe/London"
WINTER = pd.Series(pd.date_range("2024-01-08", "2024-03-30", tz=LONDON))
SALES = np.where(WINTER.dt.day_of_week == 0, 200, 50) + np.random.default_rng(0).normal(size=83)
MONDAY = pd.Timestamp("2024-04-08", tz=LONDON)
# The hour after 01:00 comes twice.
AUTUMN = pd.Series(pd.date_range("2024-10-26 20:00", periods=12, freq="h", tz=LONDON))
AUTUMN_HOURS = [20, 21, 22, 23, 24, 25, 25, 26, 27, 28, 29, 30]
IN_UTC = AUTUMN.dt.tz_convert("UTC")
LOCAL = AUTUMN.dt.tz_localize(None)
QUICK = {"smoother": "kernel", "iterations": 2}


def table(times):
    return pd.DataFrame({"when": times, "y": np.sqrt(np.arange(len(times)))})


def as_text(times):
    return table(times).to_csv(index=False)


def fitted_hours(api, model_id):
    x = api.read(f"/models/{model_id}/parameters")["training_x"]
    return (24 * np.ravel(x)).round(6).tolist()


@pytest.fixture(scope="module")
def client(server):
    with Client(server.url) as client:
        yield client


@pytest.fixture(scope="module")
def london(api):
    content = pd.DataFrame({"day": WINTER, "sales": SALES}).to_parquet()
    return api.fit(api.upload(content), "sales", time="day")


@pytest.mark.slow
def test_a_monday_in_april_is_a_monday_however_it_is_spelled(api, client, london):
    assert london["time_zone"] == LONDON
    spellings = [
        *("2024-04-08", "8 Apr 2024", "2024-04-08T00:00:00", 20240408, 45390),
        *("2024-04-08T00:00:00+01:00", "2024-04-07T23:00:00Z", "2024-04-08 04:30+0530"),
        *("2024-04-08 01:00 CEST", "2024-04-07 19:00 America/New_York", "7 Apr 2024 23:00 GMT"),
        *("2024-04-08T08:00+09:00[Asia/Tokyo]", MONDAY.value // 10**9, MONDAY.value // 10**6),
    ]
    rows = [[each] for each in spellings]
    answers = as_rows(api, london, ["day"], rows)
    answers |= as_files(api, london, as_csv({"day": spellings, "other": [1] * len(rows)}))
    for zone in (LONDON, "UTC", "Asia/Tokyo", "+05:30", "-03:30", "+02:00"):
        typed = pd.DataFrame({"day": [MONDAY.tz_convert(zone)] * len(rows)})
        found = as_files(api, london, typed.to_parquet())
        found["client"] = client.model(london["id"]).predict(typed)["prediction"].tolist()
        answers |= {f"{way} {zone}": values for way, values in found.items()}
    monday = answers["json"][0]
    assert monday == pytest.approx(200, abs=3)
    assert answers == dict.fromkeys(answers, pytest.approx([monday] * len(rows)))


@pytest.mark.parametrize(
    ("content", "read", "asked", "zone"),
    [
        (table(AUTUMN).to_parquet(), {}, None, LONDON),
        (table(IN_UTC).to_parquet(), {}, LONDON, LONDON),
        (table(LOCAL).to_parquet(), {}, "Asia/Tokyo", "Asia/Tokyo"),
        (table(LOCAL.dt.tz_localize("-03:30")).to_parquet(), {}, None, None),
        (table(LOCAL.dt.tz_localize("+02:00")).to_parquet(), {}, None, None),
        (as_text(AUTUMN), {}, None, LONDON),
        (as_text(AUTUMN).replace("\n", "\n,\n", 3), {}, None, LONDON),
        (as_text(AUTUMN).replace("\n", "\n---,\n\n", 1), {}, None, LONDON),
        (as_text(IN_UTC), {}, LONDON, LONDON),
        (as_text(LOCAL), {}, "America/Lima", "America/Lima"),
        (as_text(LOCAL.astype(str) + f" {LONDON}"), {}, None, LONDON),
        (as_text(AUTUMN.dt.as_unit("s").astype(int)), {"when": "datetime"}, LONDON, LONDON),
    ],
    ids=lambda value: "table" if len(value or "") > 50 else None,
)
def test_the_clock_that_a_fit_follows(api, content, read, asked, zone):
    dataset = api.upload(content, types=json.dumps(read))
    model = api.fit(dataset, "y", time_zone=asked, missing="drop", **QUICK)
    assert (model["time_zone"], "time_zone_unknown" in codes(model)) == (zone, zone is None)
    assert fitted_hours(api, model["id"]) == AUTUMN_HOURS
    fitted = [row["fitted"] for row in api.every(f"/models/{model['id']}/residuals")]
    again = api.ok("POST", f"/models/{model['id']}/predict", content=content)["predictions"]
    assert [each for each in again if each is not None] == pytest.approx(fitted)


@pytest.mark.parametrize(
    ("sent", "zone"),
    [
        (table(AUTUMN), LONDON),
        (pl.from_pandas(table(AUTUMN)), LONDON),
        (table(AUTUMN).to_dict("records"), LONDON),
        (table(AUTUMN).assign(mixed=[1, "a"] * 6), LONDON),  # which goes as CSV
        (table(pd.Series([datetime.fromisoformat(str(t)) for t in AUTUMN], dtype=object)), LONDON),
    ],
    ids=["pandas", "polars", "records", "no arrow", "offsets"],
)
def test_the_client_keeps_the_clock(api, client, sent, zone):
    model = client.fit(sent, "y", features=["when"], progress=False, **QUICK)
    assert (model.time_zone, fitted_hours(api, model.id)) == (zone, AUTUMN_HOURS)


def test_an_unnamed_column_keeps_its_offsets_beside_one_that_only_a_total_fills(api):
    lines = [f",{y},{y % 5},{time}" for y, time in enumerate(AUTUMN, 3)]
    dataset = api.upload("\n".join([",y,z,", *lines, "Total,102,27,"]), header_row=1)
    assert [column["name"] for column in dataset["columns"]] == ["y", "z", "column_3"]
    model = api.fit(dataset, "y", features=["column_3"], **QUICK)
    assert fitted_hours(api, model["id"]) == AUTUMN_HOURS


def test_a_local_time_in_the_skipped_hour_stays_as_it_is(api):
    times = pd.Series(pd.date_range("2024-03-31", periods=12, freq="30min"))
    model = api.fit(api.upload(as_text(times)), "y", time_zone=LONDON, **QUICK)
    assert fitted_hours(api, model["id"]) == [half / 2 for half in range(12)]


def test_a_dataset_and_a_scoring_still_show_utc(api):
    content = table(AUTUMN).to_parquet()
    dataset, first = api.upload(content), "2024-10-26T19:00:00Z"
    assert dataset["columns"][0]["summary"]["min"] == first
    assert api.read(f"/datasets/{dataset['id']}/rows")["items"][0]["when"] == first
    _, result = scored(api, api.fit(dataset, "y", **QUICK), content)
    assert result.splitlines()[1].startswith(first)


def test_what_an_earlier_release_stored_means_utc(api, monkeypatch):
    stored = {"name": "when", "type": "datetime", "origin": "2024-01-01T00:00:00Z", "unit": "day"}
    (encoding,) = upgraded_model({"encodings": [stored], "spellings": {}})["encodings"]
    assert encoding["time_zone"] == "UTC"
    cells = pl.DataFrame({"c0": LOCAL.tolist(), "c1": LOCAL.dt.normalize().tolist()})
    monkeypatch.setattr(parts, "_read_source", lambda *_: cells)
    without_source = Dataset.from_stored(api.upload(as_text(LOCAL)))
    times, dates = parts.source_part(None, without_source, 0).dtypes
    assert (times.time_zone, dates.time_zone) == ("UTC", None)


@pytest.mark.slow
def test_effects_messages_and_an_export_keep_the_clock(api, london):
    summer = api.fit(api.upload(table(AUTUMN).to_parquet()), "y", **QUICK)
    grid = api.read(f"/models/{summer['id']}/effects")["effects"][0]["grid"]
    assert grid[0].startswith("2024-10-26T20:")
    assert (grid[0][-6:], grid[-1][-1]) == ("+01:00", "Z")
    message = api.predict(summer, [["2025-01-01"]])["flags"][0]["message"]
    assert f"2024-10-26 20:00:00 to 2024-10-27 06:00:00 ({LONDON})" in message

    exported = api.get(f"/models/{london['id']}/export").content
    copy = api.ok("POST", "/models/import", 201, content=exported)
    rows = [["2024-04-07T23:00:00Z"]]
    assert copy["time_zone"] == LONDON
    assert api.predict(copy, rows)["predictions"] == api.predict(london, rows)["predictions"]
    elsewhere = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(exported)) as old, zipfile.ZipFile(elsewhere, "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(LONDON.encode(), b"Mars/Olympus"))
    assert_problem(api.post("/models/import", content=elsewhere.getvalue()), 422, "Mars/Olympus")


@pytest.mark.parametrize(
    ("zone", "remedy"),
    [("Europe/Londn", LONDON), ("london", LONDON), ("UTC+2", "IANA"), ("", "IANA")],
)
def test_an_unknown_zone_is_refused(api, ozone, zone, remedy):
    request = {"dataset": ozone["id"], "target": "O3", "time_zone": zone}
    assert_problem(api.post("/fits", json=request), 422, "unknown_time_zone", remedy)


def test_a_zone_without_dates_gets_a_warning(api, ozone):
    assert "time_zone_unused" in codes(api.fit(ozone, "O3", time_zone=LONDON, **QUICK))
