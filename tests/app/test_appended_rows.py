"""How a file of new rows is read, and what the combined dataset says of itself."""

import gzip
import io
import json

import pandas as pd
import pytest

from tests.support.appends import append, column_of, rows_of, scored, send, written
from tests.support.tables import as_csv, assert_problem, codes, shop

SHOP = pd.DataFrame(shop())


@pytest.fixture(scope="module")
def whole(api):
    return api.upload(written(SHOP, "csv"))


@pytest.fixture(scope="module")
def start(api):
    return api.upload(written(SHOP[:80], "csv"))


@pytest.fixture(scope="module")
def model(api, whole):
    return api.fit(whole, "sales", df=1.2)


def assert_same_columns(found, expected):
    for one, other in zip(found["columns"], expected["columns"], strict=True):
        assert one | {"summary": None} == other | {"summary": None}
        for figure, value in other["summary"].items():
            assert one["summary"][figure] == (pytest.approx(value) if value else value)


@pytest.mark.sql
@pytest.mark.parametrize("kind", ["csv", "json", "parquet", "xlsx"])
def test_any_format_order_and_case_equals_one_upload_of_all(api, start, whole, model, kind):
    new = SHOP[80:].assign(remark="x", day=lambda rows: pd.to_datetime(rows["day"]))
    new = new[new.columns[::-1]].rename(columns=str.upper)
    joined = append(api, start, written(new, kind), types='{"remark": "text"}', branch=True)

    assert (joined["name"], joined["appended_to"]) == (start["name"], start["id"])
    assert api.read(f"/datasets/{start['id']}") == start
    assert api.read(f"/datasets/{joined['id']}") == joined
    assert codes(joined) == ["extra_columns"]
    assert_same_columns(joined, whole)
    assert rows_of(api, joined, limit=70) == rows_of(api, whole)
    assert api.fit(joined, "sales", df=1.2)["criteria"] == model["criteria"]
    (job, result), (expected_job, expected) = scored(api, model, joined), scored(api, model, whole)
    assert job["result"]["evaluation"] == expected_job["result"]["evaluation"]
    assert result["prediction"].equals(expected["prediction"])
    assert kind != "csv" or result.equals(expected)  # the cells as they were typed
    typed = api.get(f"/jobs/{job['id']}/result?format=parquet").content
    assert pd.read_parquet(io.BytesIO(typed))["day"].equals(
        pd.to_datetime(SHOP["day"]).astype("datetime64[us]")
    )


@pytest.mark.parametrize(
    ("old", "new", "expected", "warnings"),
    [
        ("1,5|2,25", "1.234|2.500", [1234, 2500], []),
        ("1,5|2,25", "1,234", [1.234], []),
        ("1.5|2.25", "1,234", [1234], []),
        ("1,5|2,25", "1.5|1.234", [1.5, 1.234], []),
        ("1|2", "1,234", [1.234], []),
        ("1|2", "2.5", [2.5], []),
        ("25/01/2024|26/01/2024", "01/02/2024", ["2024-02-01"], []),
        ("01/25/2024|01/26/2024", "01/02/2024", ["2024-01-02"], []),
        ("25/01/2024|26/01/2024", "2024-02-01", ["2024-02-01"], []),
        (
            "25/01/2024|26/01/2024",
            "02/01/2024|02/13/2024|02/14/2024",
            ["2024-02-01", "2024-02-13", "2024-02-14"],
            [],
        ),
        ("25/01/55|25/01/62|25/01/71", "01/02/56", ["1956-02-01"], []),
        ("1.5M|300K", "3M|4M", [3e6, 4e6], []),
        ("12%|15%", "0.2", [0.2], []),
        ("0007|0012", "7|12", ["0007", "0012"], ["levels_respelled"]),
        ("True|False|Maybe", "True", ["True"], []),
        ("Oslo|Lima", "OSLO|Rome", ["Oslo", "Rome"], ["levels_respelled", "new_levels"]),
        ("Oslo|Lima", "OSLO|Oslo", ["Oslo", "Oslo"], ["levels_respelled"]),
        ("1|2|x|y|z|z", "3", ["3"], ["new_levels"]),
        ("1|2", "3|4|oops", [3, 4, None], ["stray_values"]),
        ("yes|no", "true|N", ["yes", "no"], ["levels_respelled"]),
        ("2024-01-01", "45292|20240102", ["2024-01-01", "2024-01-02"], []),
        ("|", "2024-02-01", ["2024-02-01"], []),
        ("|", "Oslo", ["Oslo"], []),
        ("2024-01-01|2024-01-02", "|", [None, None], []),
        ("Oslo|Lima", "|", [None, None], []),
    ],
)
def test_new_cells_are_read_as_the_old_ones_were(api, old, new, expected, warnings):
    first = api.upload(table(old), header_row=1)
    joined = append(api, first, table(new, first_row=50))
    found = column_of(api, joined, "x")
    assert found[: first["rows"]] == column_of(api, first, "x")
    days = [cell.removesuffix("T00:00:00Z") if isinstance(cell, str) else cell for cell in found]
    assert days[first["rows"] :] == expected
    assert [w["code"] for w in joined["warnings"] if w not in first["warnings"]] == warnings


def table(cells, first_row=10):
    return "n;x\n" + "".join(f"{n};{x}\n" for n, x in enumerate(cells.split("|"), first_row))


@pytest.mark.parametrize(
    ("old", "new", "fields", "words"),
    [
        ("1|2", "n;y\n1;2\n", {}, ["missing_column", "'x'", "'y'"]),
        ("1|2", "1;2\n3;4\n", {}, ["missing_column", "header_row"]),
        ("1|2", "n;x\n", {}, ["empty_table"]),
        ("1|2", table("low|high"), {}, ["type_mismatch", "'x'", "'low'", "line 2"]),
        ("1|2", table("2024-01-01|2024-01-02"), {}, ["type_mismatch"]),
        ("1|2", table("12:30|13:45"), {}, ["type_mismatch"]),
        ("1|2", table("3"), {"types": '{"x": "category"}'}, ["type_mismatch", "types"]),
        ("Oslo|Lima", table("1.5|2.5"), {}, ["type_mismatch", "'1.5'"]),
        ("Oslo|Lima", table("2024-01-01"), {}, ["type_mismatch"]),
        ("2024-01-01", table("45|46"), {}, ["type_mismatch", "dates"]),
        ("2024-01-01", table("12:30|13:45"), {}, ["type_mismatch", "times of day"]),
        ("2024-01-01", table("soon|later"), {}, ["type_mismatch"]),
        ("2024-01-01", table("01/02/2024"), {}, ["ambiguous_dates", "date_order"]),
        ("25/01/2024", table("01/02/2024|02/13/2024"), {}, ["ambiguous_dates", "01/02/2024"]),
        ("12%|15%", table("12"), {}, ["unit_mismatch", "'%'", "'12'"]),
        ("12.5|25.3", table("25.29%"), {}, ["unit_mismatch", "plain"]),
        ("1 kg|2 kg", table("3 lb|4 lb"), {}, ["unit_mismatch", "'kg'", "'3 lb'"]),
    ],
)
def test_a_file_that_does_not_fit_is_refused_and_stores_nothing(api, old, new, fields, words):
    first = api.upload(table(old))
    assert_problem(send(api, first, new, **fields), 422, *words)
    assert api.read("/datasets", limit=1)["items"] == [first]


def test_a_code_for_a_gap_is_asked_about_among_all_the_rows(api):
    joined = append(api, api.upload(table("1|2|3")), table("-999"))
    (question,) = joined["questions"]
    overrides = question["choices"][0]["overrides"]
    mended = api.ok("POST", f"/datasets/{joined['id']}/reread", 201, json=overrides)
    assert column_of(api, append(api, mended, table("-999|4")), "x") == [1, 2, 3, None, None, 4]


def test_naming_a_column_in_types_takes_it_as_it_is(api):
    joined = append(api, api.upload(table("1|2")), table("low|high"), types='{"X": "number"}')
    assert column_of(api, joined, "x") == [1, 2, None, None]


@pytest.mark.parametrize(
    ("old", "fields", "new", "last"),
    [
        (table("1|-9"), {"missing_values": '["-9"]'}, table("-9"), None),
        (table("1|2"), {"types": '{"x": "category"}'}, "n,x\n1,1.50\n2,2.50\n", "2.50"),
        (
            table("20240101"),
            {"types": '{"x": "datetime"}'},
            table("20240201"),
            "2024-02-01T00:00:00Z",
        ),
        (
            table("Čas").encode("cp1250"),
            {"encoding": "cp1250"},
            table("Řek").encode("cp1250"),
            "Řek",
        ),
        (table("Čas").encode("cp1250"), {"encoding": "cp1250"}, table("Řek"), "Řek"),
        ("n!x\n1!2\n", {"separator": "!"}, "n!x\n3!4\n", 4),
        ("n!x\n1!2\n", {"separator": "!"}, "n,x\n3,4\n", 4),
        ("2023,2024\n1,2\n", {"header_row": 1}, "2024,2023\n4,3\n", 4),
        ("1,2\n3,4\n", {}, "5,6\n", 6),
        # Without mtime, the time would be in the test's id, and the processes would disagree on it.
        (table("1"), {}, gzip.compress(table("2").encode(), mtime=0), 2),
        ("n,x\na,1\n", {"keep_totals": True}, "n,x\nb,1\nc,2\nd,4\nTotal,7\n", 7),
    ],
)
def test_the_first_uploads_overrides_hold_down_a_chain(api, old, fields, new, last):
    joined = append(api, append(api, api.upload(old, **fields), new), new)
    assert list(rows_of(api, joined)[-1].values())[-1] == last


def test_the_first_file_to_show_a_decimal_mark_settles_it(api):
    joined = append(api, api.upload("n;x\n1;2\n"), "n;x\n3,5;4\n")
    assert column_of(api, append(api, joined, "n;x\n5;1,234\n"), "x") == [2, 4, 1.234]


def test_a_file_that_looks_like_another_code_page_is_warned_of(api):
    first = api.upload(table("Zürich|Málaga").encode("cp1252"), encoding="cp1252")
    joined = append(api, first, table("Москва|Новосибирск|Екатеринбург").encode("cp1251"))
    assert "encoding_guessed" in codes(joined)


def test_repeated_rows_are_kept_with_a_warning_that_is_about_one_append(api):
    first = api.upload(",x,y\n0,1,a\n1,2,\n2,3,b\n")
    joined = append(api, first, ",x,y\n0,9,a\n1,3.0,b\n2,2,\n")
    (warning,) = (each for each in joined["warnings"] if each["code"] == "repeated_rows")
    assert "2 of the 3 new rows" in warning["message"]
    assert "row 1, 2," in warning["message"]
    assert joined["rows"] == 6
    assert "repeated_rows" not in codes(append(api, joined, ",x,y\n0,7,a\n"))


def test_roles_and_types_are_those_of_all_the_rows(api):
    def month(number):
        rows = range(1, 26)
        return json.dumps([{"row": n, "shop": f"s{n}", "sales": n * number + 0.5} for n in rows])

    first = api.upload(month(1))
    assert [each["type"] for each in first["columns"]] == ["number", "text", "number"]
    row, shops, _ = append(api, first, month(2))["columns"]
    assert row["role"] == "row_number"
    assert (shops["type"], shops["role"], shops["summary"]["distinct"]) == ("category", None, 25)


def test_a_fault_of_every_month_does_not_fill_the_warnings(api):
    dataset = api.upload(table("1|2|oops"))
    for month in range(1, 7):
        dataset = append(api, dataset, table("1|2|oops", first_row=100 * month))
    assert codes(dataset) == ["stray_values"] * 4
    assert "rows from 18 on" in dataset["warnings"][-1]["message"]


def test_a_scoring_reads_each_file_by_its_own_conventions(api, model, whole):
    european = SHOP[:60].assign(day=pd.to_datetime(SHOP["day"]).dt.strftime("%d/%m/%Y"))
    american = SHOP[60:].assign(day=pd.to_datetime(SHOP["day"]).dt.strftime("%m/%d/%Y"))
    first = api.upload(european.to_csv(index=False, sep=";", decimal=","))
    _, result = scored(api, model, append(api, first, written(american, "csv")))
    assert result["prediction"].equals(scored(api, model, whole)[1]["prediction"])
    assert result["day"].tolist() == SHOP["day"].tolist()


def test_dates_that_are_spelled_differently_keep_their_clocks(api, ozone_model, ozone):
    row = rows_of(api, ozone)[0]
    times = {
        "25/07/2024 09:00 +02:00": "2024-07-25T09:00:00+02:00",
        "01/07/2024 00:00 -03:30": "2024-07-01T00:00:00-03:30",
        "01/07/2024 09:00 Europe/Paris": "2024-07-01T09:00:00+02:00[Europe/Paris]",
        "01/07/2024 09:00 UTC": "2024-07-01T09:00:00+00:00",
        "01/07/2024 09:00": "2024-07-01T09:00:00",
    }
    first = api.upload(written(pd.DataFrame([row | {"at": at} for at in times]), "csv"))
    joined = append(api, first, json.dumps([row | {"at": "2024-08-01 10:00+01:00"}]))
    _, result = scored(api, ozone_model, joined)
    assert result["at"].tolist() == [*times.values(), "2024-08-01 10:00+01:00"]


@pytest.mark.parametrize("kind", ["csv", "json"])
def test_totals_of_each_file_are_no_data_to_a_scoring(api, kind):
    def month(size):
        rows = [(f"item {n}", n + size, ["no", "yes"][n % 2], 3 * n + size) for n in range(12)]
        frame = pd.DataFrame(rows, columns=["item", "x", "sold", "y"])
        frame.loc[len(frame)] = ["Total", frame["x"].sum(), "all", frame["y"].sum()]
        return frame

    joined = append(api, api.upload(written(month(1), "csv")), written(month(20), kind))
    assert joined["rows"] == 24
    job, result = scored(api, api.fit(joined, "sold", features=["x"], df=1.2), joined)
    assert len(result) == (26 if kind == "csv" else 24)
    assert job["result"]["evaluation"]["rows"] == 24


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_parts_span_batches(api, kind):
    """The old rows fill more than one part, of 131,072 rows."""
    frame = pd.DataFrame({"x": range(133_000)}).assign(y=lambda rows: rows["x"] % 7)
    joined = append(
        api, api.upload(written(frame[:132_000], "csv")), written(frame[132_000:], kind)
    )
    page = api.read(f"/datasets/{joined['id']}/rows", cursor=131_000, limit=1500)
    assert [row["x"] for row in page["items"]] == list(range(131_000, 132_500))
    small = api.fit(api.upload(written(frame[::5000], "csv")), "y", df=1.5, iterations=2)
    job, result = scored(api, small, joined)
    assert job["result"]["evaluation"]["rows"] == len(frame)
    assert result[["x", "y"]].astype(int).equals(frame)


def test_a_table_of_more_than_a_thousand_columns_takes_rows(api):
    def rows(*values):
        return as_csv({f"c{column}": values for column in range(1001)})

    longer = append(api, api.upload(rows(1.5, 2.5)), rows(3.5))
    assert column_of(api, longer, "c1000") == [1.5, 2.5, 3.5]
