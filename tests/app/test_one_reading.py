"""Rows are read as the model learned to read them, whichever way they come."""

import csv
import io
import json
from datetime import date, timedelta
from decimal import Decimal
from itertools import cycle, islice

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.upgrades.records import upgraded_dataset
from tests.app.tables.files import parquet, workbook
from tests.support.tables import as_csv
from tests.support.ways_in import as_files, as_rows, by_command, predictions_in, scored

PLANS = ["5 GB", "10 GB", "unlimited", "NA", "007", "Total"]
NAMES = ["plan", "size", "mass", "day"]
FIRST_DAY = date(1962, 1, 1)


def german(number):
    return f"{number:,}".translate(str.maketrans(".,", ",."))


def written(names, rows, separator=";"):
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows([names, *rows])
    return text.getvalue()


@pytest.fixture(scope="session")
def european(api):
    """Thousands with points, kilograms, day first, NA as a level and -999 as missing."""
    random, rows = np.random.default_rng(0), []
    for plan in islice(cycle(PLANS), 120):
        size, mass, days = map(int, random.integers([100, 10, 0], [3000, 90, 4000]))
        y = round(PLANS.index(plan) + size / 300 + mass / 10 + days / 500, 2)
        day = FIRST_DAY + timedelta(days)
        rows.append([plan, german(size), f"{mass} kg", f"{day:%d/%m/%Y}", german(y)])
    plans = '{"plan": {"missing_values": []}}'
    dataset = api.upload(written([*NAMES, "y"], rows), missing_values='["-999"]', columns=plans)
    return {m: api.fit(dataset, "y", missing=m) for m in ("drop", "learn")}


def cell(values, *spellings):
    """Pairs of text and the plain value that it stands for. Nonsense stands for itself."""
    good = st.tuples(values, st.sampled_from(spellings)).map(lambda p: (p[1](p[0]), p[0]))
    odd = st.sampled_from([("", None), ("-999", None), ("unknown", "unknown")])
    return st.one_of(good, good, good, odd)


DAYS = st.integers(0, 4000).map(lambda days: FIRST_DAY + timedelta(days))
ROWS = st.tuples(
    cell(st.sampled_from([*PLANS, "new"]), str, " {} ".format),
    cell(st.integers(100, 3000), german, str),
    cell(st.integers(10, 90), "{} kg".format, "{}kg".format, str) | st.just(("50 lb", "wrong")),
    cell(
        DAYS,
        *("{:%d/%m/%Y}".format, "{:%d/%m/%y}".format, str, "{:%Y%m%d}".format),
        lambda day: str((day - date(1970, 1, 1)).days * 86_400_000),
    ),
)


def assert_same(found, expected):
    for way, predictions in found.items():
        assert predictions == pytest.approx(expected, abs=1e-9), way


@pytest.mark.slow
@settings(max_examples=40)
@given(st.lists(ROWS, min_size=1, max_size=8), st.sampled_from(["drop", "learn"]), st.data())
def test_every_way_in_gives_the_same_predictions_in_the_same_places(
    api, european, rows, missing, data
):
    rows.insert(
        data.draw(st.integers(0, len(rows))), [(v, v) for v in ("NA", "500", "20", "1970-01-01")]
    )
    model, text = european[missing], [[spelled for spelled, _ in row] for row in rows]
    plain = [[str(v) if isinstance(v, date) else v for _, v in row] for row in rows]
    expected = api.predict(model, plain)["predictions"]
    assert_same(as_rows(api, model, NAMES, text), expected)
    separator = data.draw(st.sampled_from(",;\t"))
    frame = pl.DataFrame(text, schema=NAMES, orient="row")
    for content in (written(NAMES, text, separator), parquet(frame)):
        assert_same(as_files(api, model, content), expected)


def test_the_model_supplies_levels_marks_order_and_units(server, european, tmp_path):
    api, model = server.api, european["drop"]
    rows = [
        ["unknown", "unknown", "unknown", "unknown"],
        ["5 GB", "1.200", "50 kg", "01/02/1965"],
        ["NA", "2.300", "60 kg", "03/04/66"],
        ["", "", "", ""],
        ["5 GB", "-999", "50 kg", "01/02/1965"],
        ["5 GB", "1.200", "50 lb", "01/02/1965"],
        ["Total", "2.900", "80 kg", "-315619200000"],
        ["", "", "", ""],
    ]
    plain = [["5 GB", 1200, 50, "1965-02-01"], ["NA", 2300, 60, "1966-04-03"]]
    a, b, c = api.predict(model, [*plain, ["Total", 2900, 80, "1960-01-01"]])["predictions"]
    assert (a, b) == pytest.approx([11.25, 19.77], abs=0.1)
    expected = [None, a, b, None, None, None, c, None]
    (path := tmp_path / "new.csv").write_text(written(NAMES, rows))
    done = by_command(server, model, path)
    found = as_rows(api, model, NAMES, rows) | as_files(api, model, path.read_bytes())
    assert_same(found | {"command": predictions_in(done.stdout)}, expected)
    assert_same(as_files(api, model, workbook(data=[NAMES, *rows[:-1]])), expected[:-1])
    assert (done.returncode, "5 of 8 rows could not" in done.stderr) == (0, True)
    assert "left out" not in done.stderr
    (flag,) = api.predict(model, [rows[5]])["flags"]
    assert (flag["code"], "'kg'" in flag["message"]) == ("unit_mismatch", True)


@pytest.mark.parametrize("flags", [[], ["--json"]])
def test_the_command_fails_when_it_scores_no_row(server, european, tmp_path, flags):
    (path := tmp_path / "new.csv").write_text(
        written(NAMES, [["NA", 500, "50 lb", "1965-01-01"]] * 2)
    )
    done = by_command(server, european["drop"], path, *flags)
    assert (done.returncode, "2 of 2 rows could not" in done.stderr) == (1, True)


@pytest.mark.slow
def test_a_file_that_shows_another_spelling_is_read_by_it(api, european):
    rows = [
        ["NA", size, "50", day]
        for size, day in [("1,200", "02/01/1965"), ("1,200.5", "02/13/1965"), ("900", "02/14/1965")]
    ]
    plain = [
        ["NA", 1200, 50, "1965-02-01"],
        ["NA", 1200.5, 50, "1965-02-13"],
        ["NA", 900, 50, "1965-02-14"],
    ]
    model = european["drop"]
    assert_same(
        as_files(api, model, written(NAMES, rows)), api.predict(model, plain)["predictions"]
    )


def test_one_row_never_changes_anothers_answer(api, european):
    model, row = european["drop"], ["NA", "1,200", "50", "02/01/1965"]
    others = [["NA", "1,200.5", "50", day] for day in ("02/13/1965", "02/14/1965")]
    (alone,) = api.predict(model, [row])["predictions"]
    for way, found in as_rows(api, model, NAMES, [row, *others]).items():
        assert found[0] == pytest.approx(alone), way


@pytest.mark.parametrize(
    ("form", "size", "same", "refused"),
    [("{}", 1, "25", "25%"), ("{}%", 100, 0.25, 25), ("{}", 100, "25%", "0.5%")],
)
def test_a_percentage_is_never_read_a_hundredfold(api, form, size, same, refused):
    x = np.arange(10, 40)
    cells = [form.format(each if "%" in form else each / size) for each in x]
    model = api.fit(api.upload(as_csv({"x": cells, "y": x + x % 2 / 99})), "y", df=1.5)
    answer = api.predict(model, [[same], [refused]])
    assert answer["predictions"] == [pytest.approx(25, abs=0.1), None]
    assert [flag["code"] for flag in answer["flags"]] == ["unit_mismatch"]


@pytest.mark.parametrize(("no", "yes"), [("no", "yes"), ("N", "Y"), ("F", "T")])
def test_true_is_a_yes(api, no, yes):
    answers = [no, yes, yes] * 10
    table = {
        "a": answers,
        "x": range(30, 60),
        "y": [n / 99 + (a == yes) for n, a in enumerate(answers)],
    }
    dataset = api.upload(as_csv(table))
    model = api.fit(dataset, "y", df=1.5)
    assert api.predict(model, [[True, 40], [False, 40]]) == api.predict(
        model, [[yes, 40], [no, 40]]
    )
    assert api.fit(dataset, "a", features=["x"], df=1.5)["positive"] == yes


def test_a_model_reads_its_training_file_in_the_encoding_that_it_was_told(api):
    rows = [[city, at + n / 99] for n in range(9) for at, city in enumerate(["Пермь", "Омск"])]
    content = written(["city", "y"], rows).encode("cp855")
    model = api.fit(api.upload(content, encoding="cp855"), "y", df=1.5)
    expected = api.predict(model, [row[:1] for row in rows])["predictions"]
    found = api.ok("POST", f"/models/{model['id']}/predict", content=content)["predictions"]
    assert None not in expected
    assert found == pytest.approx(expected)


@pytest.mark.parametrize(
    ("cells", "sizes"),
    [
        ([1200.125, "1.500", 1.125], [1200.125, 1500, 1.125]),
        ([1.125, "900,5"], [1.125, 900.5]),
        (["1.200", "2500.5", "3.000,5"], [1200, 2500.5, 3000.5]),
    ],
)
def test_a_column_of_mixed_spellings_reads_alike_in_any_file(api, european, cells, sizes):
    model = european["drop"]
    rows, plain = ([["NA", x, 50, "1965-02-01"] for x in each] for each in (cells, sizes))
    expected = api.predict(model, plain)["predictions"]
    assert api.predict(model, rows)["predictions"] == pytest.approx(expected)
    for content in (workbook(data=[NAMES, *rows]), json.dumps([NAMES, *rows])):
        assert_same(as_files(api, model, content), expected)


@pytest.mark.slow
def test_what_training_took_as_missing_is_missing_in_new_rows(api):
    names, numbers = ["rain", "ratio", "due", "sound"], np.random.default_rng(0).random((90, 4))
    rows = [
        [
            f"{a:.2f} mm",
            f"{b:.2f}",
            str(FIRST_DAY + timedelta(int(900 * c))),
            f"{d:.2f}",
            a + b + c + d,
        ]
        for a, b, c, d in numbers
    ]
    for at, stray in enumerate(["T", "inf", "pending"]):
        for row in rows[at::45]:
            row[at] = stray
    model = api.fit(api.upload(written([*names, "y"], rows, ",")), "y", missing="learn")
    usual = ["0.5 mm", "0.5", "1963-01-01", "0.5"]

    def with_cells(*changes):
        return [[*usual[:at], cell, *usual[at + 1 :]] for at, cell in changes]

    gaps = api.predict(model, with_cells((0, None), (0, None), (1, None), (2, None)))["predictions"]
    assert None not in gaps
    strays = with_cells((0, "T"), (0, "<0.1"), (1, "inf"), (2, "pending"))
    new = strays + with_cells((0, "0.5 in"), (2, "01/02/1963"), (3, "T"))
    found = as_rows(api, model, names, new) | as_files(api, model, written(names, new, ","))
    assert_same(found, [*gaps, None, None, None])
    assert "'rain' is 'T'. As in training" in api.predict(model, new)["flags"][0]["message"]


def test_a_stray_of_training_does_not_become_a_value(api):
    course, clock = (
        [*range(10, 40), "90M"],
        [*(f"{8 + n // 4}:{10 + n}" for n in range(30)), "9.12"],
    )
    dataset = api.upload(as_csv({"course": course, "at": clock, "y": np.sin(np.arange(31) / 9)}))
    model = api.fit(dataset, "y", features=["course", "at"], missing="learn")
    strays, gaps = [["90M", "9:15"], [20, "9.12"]], [[None, "9:15"], [20, None]]
    assert api.predict(model, strays)["predictions"] == api.predict(model, gaps)["predictions"]


def test_an_earlier_models_warnings_tell_its_units_and_strays(api):
    table = {"rain": ["T", *(f"{n} mm" for n in range(20))], "rain 2": [*range(20), "inf"]}
    assert upgraded_dataset(api.upload(as_csv(table)))["source"]["spellings"] == {
        "rain": {"unit": "mm", "strays": True},
        "rain 2": {"unit": None, "strays": True},
    }


def test_durations_mean_the_same_stored_or_written(api):
    days = np.arange(30)
    frame = pd.DataFrame({"age": pd.to_timedelta(days, unit="D"), "y": days / 5 + days % 3 / 99})
    files = [frame.to_parquet(), frame.to_csv(index=False)]
    for training in files:
        model = api.fit(api.upload(training), "y", df=1.5)
        for content in files:
            for found in as_files(api, model, content).values():
                assert found == pytest.approx(frame["y"].tolist(), abs=0.1)
        assert api.predict(model, [["10 days 12:00:00"]])["predictions"] == pytest.approx(
            [2.1], abs=0.1
        )


def test_a_stored_duration_is_no_weight_and_a_decimal_keeps_its_digits(api, european):
    row = dict(zip(NAMES, ["NA", 500, timedelta(seconds=50), "1965-01-01"], strict=True))
    frame = pd.DataFrame([row | {"key": Decimal("12345678901234567.80")}])
    text = scored(api, european["drop"], frame.to_parquet())[1]
    assert (predictions_in(text), "12345678901234567.80" in text) == ([None], True)


@pytest.fixture(scope="session")
def plane(api):
    x, z = np.random.default_rng(0).integers([[50], [1]], [[900], [12]], (2, 40))
    return api.fit(
        api.upload(as_csv({"x": x, "z": z, "y": x / 100 + z})),
        "y",
        smoother="duchon",
        missing="drop",
    )


@pytest.mark.parametrize(
    ("content", "rows"),
    [
        ("x,z\n100,2\n200,3\n300,5\n600,10\n", [[100, 2], [200, 3], [300, 5], [600, 10]]),
        ("x,z\nm,kg\n100,2\nx,z\n300,5\nSource: us\n", [None, [100, 2], None, [300, 5], None]),
        ("100,5\n200,6\n", [[100, 5], [200, 6]]),
        (",\n100,5\n200,6\n", [None, [100, 5], [200, 6]]),
        ("Title\n\nx,z,\n100.5,5,\n,,\n", [[100.5, 5], None]),
        (" x | z\n---+---\n100| 5\n200| 6\n", [[100, 5], [200, 6]]),
        ('x,z,note\n100.5,5,"a\nb"\n200,6,c', [[100.5, 5], [200, 6]]),
        ("x,z\n100,5\n\x1c\n200,6\n", [[100, 5], [200, 6]]),
        ("x,z\n100 m,5\n200 m,6\n", [None, None]),
    ],
)
def test_one_row_out_for_each_row_in(api, plane, content, rows):
    assert_same(as_files(api, plane, content), api.predict(plane, rows)["predictions"])


def test_the_inputs_come_back_as_they_were_typed(api, plane):
    lines = [
        "acct,state,when,pct,big,cost,note,x,z",
        '007,NA,01/13/2024 10:00 +02:00,-12%,12345678901234567890,1.50,"a;=1+1",100,5.0',
        "012, EU,01/14/2024 10:00 +02:00,5%,12345678901234567891,-2e-3,-,n.k.,6",
    ]
    job, text = scored(api, plane, "\n".join(lines))
    assert [line.rsplit(",", 2)[0] for line in text.splitlines()] == lines
    result = pl.read_parquet(api.get(f"/jobs/{job['id']}/result?format=parquet").content)
    assert result["acct"].to_list() == ["007", "012"]
    assert result["big"].n_unique() == 2
    assert result.select("pct", "cost", "x", "z").rows() == [
        (-0.12, 1.5, 100, 5),
        (0.05, -0.002, None, 6),
    ]
    assert (result["when"].dtype, result["z"].dtype) == (pl.Datetime("us"), pl.Int64)
    keys = pl.DataFrame({"key": pl.Series([2**64 - 1], dtype=pl.UInt64), "x": [100], "z": [5]})
    assert f"\n{2**64 - 1}," in scored(api, plane, parquet(keys))[1]


def test_totals_are_scored_but_not_evaluated(api, plane):
    job, _ = scored(api, plane, "g,x,z,y\na,100,2,3\nb,200,3,5\nTotal,300,5,80\n")
    assert (job["result"]["scored"], job["result"]["evaluation"]["rows"]) == (3, 2)
    assert job["result"]["evaluation"]["rmse"] < 0.1


def test_an_exported_model_keeps_what_it_knows(api, european):
    exported = api.get(f"/models/{european['drop']['id']}/export").content
    model = api.ok("POST", "/models/import", 201, files={"file": exported})
    rows = [["NA", "1.200", "50 kg", "01/02/65"], ["NA", -999, 50, "1965-02-01"]]
    assert (
        api.predict(model, rows)["predictions"]
        == api.predict(european["drop"], rows)["predictions"]
    )


def test_bounds_and_labels_read_alike_in_every_way(api):
    names = ["lead", "kids", "tenor", "band", "term"]
    levels = [["0", "1", "3+"], ["1M", "3M"], ["20-", "30-", "40-"], ["2021-1", "2021-2"]]
    random, rows = np.random.default_rng(0), []
    for lead in random.uniform(0, 4, 80):
        picks = [int(random.integers(len(each))) for each in levels]
        labels = [each[pick] for each, pick in zip(levels, picks, strict=True)]
        rows.append(["<0.5" if lead < 0.5 else f"{lead:.2f}", *labels, max(lead, 0.5) + sum(picks)])
    model = api.fit(api.upload(written([*names, "y"], rows, ",")), "y")
    new = [["<0.5", "3+", "3M", "20-", "2021-2"], ["2.25", "0", "1M", "40-", "2021-1"]]
    expected = api.predict(model, [[0.5, *new[0][1:]], [2.25, 0, *new[1][2:]]])["predictions"]
    assert expected == pytest.approx([4.5, 4.25], abs=0.1)
    assert_same(
        as_rows(api, model, names, new) | as_files(api, model, written(names, new)), expected
    )
