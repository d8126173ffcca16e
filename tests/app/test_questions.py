"""What a file leaves open is asked, stops a fit, and is answered without the file."""

import gzip

import pandas as pd
import pytest

from tests.app.tables.files import workbook
from tests.support.appends import column_of, rows_of
from tests.support.tables import assert_problem

ROWS = [[f"2,{570 + 7 * n}", n % 5, -999 if n == 3 else n * n % 17] for n in range(20)]
TABLE = "".join("\t".join(map(str, row)) + "\n" for row in [["density", "x", "y"], *ROWS])


def reread(api, dataset, **overrides):
    return api.ok("POST", f"/datasets/{dataset['id']}/reread", 201, json=overrides)


def answer(api, dataset, column, label):
    (choices,) = (each["choices"] for each in dataset["questions"] if each["column"] == column)
    (overrides,) = (each["overrides"] for each in choices if each["label"] == label)
    return reread(api, dataset, **overrides)


def refusal(api, dataset, **fields):
    return api.post("/fits", json={"dataset": dataset["id"], **fields})


@pytest.mark.sql
def test_a_fit_stops_until_each_question_is_answered(api):
    first = api.upload(TABLE)
    assert_problem(refusal(api, first, target="y"), 422, "unclear_column", "'density'", "-999")
    second = answer(api, first, "density", "2.570")
    assert_problem(refusal(api, second, target="y"), 422, "unclear_column", "-999")
    third = answer(api, second, "y", "missing")

    assert (third["questions"], third["name"]) == ([], first["name"])
    assert rows_of(api, third)[3] == {"density": 2.591, "x": 3, "y": None}
    assert api.read(f"/datasets/{first['id']}") == first
    model = api.fit(third, "y", df=1.2)
    assert api.predict(model, [["2,640", 0]]) == api.predict(model, [[2.64, 0]])


def test_leaving_the_column_out_is_an_answer(api):
    dataset = answer(api, api.upload(TABLE), "y", "a real value")
    assert api.fit(dataset, "y", features=["x"], df=1.2)["features"] == ["x"]


@pytest.mark.parametrize(
    ("content", "overrides", "x"),
    [
        (b"x,y\n1.5,2\n3.5,4\n", {"types": {"x": "category"}}, ["1.5", "3.5"]),
        (gzip.compress(b"a,b\nx,y\n1,2\n3,4", mtime=0), {"header_row": 2}, [1, 3]),
        (b"x!y\n1!2\n", {"separator": "!"}, [1]),
        ("x,y\nПермь,2.5\n".encode("cp855"), {"encoding": "cp855"}, ["Пермь"]),
        (workbook(a=[["x"], [1], [2]], b=[["x"], [5], [6]]), {"sheet": "b"}, [5, 6]),
        (
            pd.DataFrame({"x": [20240131]}).to_parquet(),
            {"types": {"x": "datetime"}},
            ["2024-01-31T00:00:00Z"],
        ),
    ],
    ids=["type", "header", "separator", "encoding", "sheet", "parquet"],
)
def test_a_reading_is_corrected_without_the_file(api, content, overrides, x):
    assert column_of(api, reread(api, api.upload(content), **overrides), "x") == x


def test_what_needs_a_file_that_was_not_kept_is_refused(api):
    dataset = api.upload(pd.DataFrame({"x": [1, 2]}).to_parquet())
    response = api.post(f"/datasets/{dataset['id']}/reread", json={"header_row": 0})
    assert_problem(response, 422, "file_not_kept", "header_row")
