import gzip

import pytest

from tests.support.data import OZONE_ROW
from tests.support.in_process import InProcess
from tests.support.tables import ENDLESS, as_csv, assert_problem, shop

pytestmark = pytest.mark.sql


def test_a_dataset_describes_its_columns_and_gives_its_rows_back(api):
    dataset = api.upload(as_csv(shop()), "Shop 2024.csv")
    assert (dataset["name"], dataset["rows"]) == ("Shop 2024", 120)
    types = [column["type"] for column in dataset["columns"]]
    assert types == ["number", "datetime", "category", "category", "number", "text", "number"]
    rows = api.every(f"/datasets/{dataset['id']}/rows", limit=50)
    assert [row["sales"] for row in rows] == shop()["sales"]
    assert rows[0]["day"] == shop()["day"][0] + "T00:00:00Z"


@pytest.mark.slow
def test_rows_are_paged_across_stored_parts(api):
    dataset = api.upload(as_csv({"a": range(140_000)}))
    page = api.read(f"/datasets/{dataset['id']}/rows", cursor=131_070, limit=4)
    assert [row["a"] for row in page["items"]] == [131_070, 131_071, 131_072, 131_073]


def test_a_name_means_the_newest_and_a_raw_body_is_a_table(api, name):
    first = api.upload("a,b\n1,2\n", name=name)
    second = api.ok("POST", "/datasets", 201, params={"name": name}, content=b"a;b\n1;2,5\n3;4\n")
    assert api.read(f"/datasets/{name}") == second
    api.ok("DELETE", f"/datasets/{name}", 204)
    assert api.read(f"/datasets/{name}") == first


def test_the_list_is_paged_newest_first(api):
    made = [api.upload("a\n1\n")["id"] for _ in range(3)]
    listed = [each["id"] for each in api.every("/datasets", limit=2)]
    assert listed[:3] == made[::-1]
    assert len(listed) == len(set(listed))


def test_a_dataset_stays_while_a_job_needs_it(api):
    dataset = api.example()
    job = api.submit(dataset, "O3", **ENDLESS)
    assert_problem(api.delete(f"/datasets/{dataset['id']}"), 409, job["id"])
    api.ok("POST", f"/jobs/{job['id']}/cancel")
    api.ok("DELETE", f"/datasets/{dataset['id']}", 204)
    assert_problem(api.get(f"/datasets/{dataset['id']}"), 404)


@pytest.mark.parametrize(
    ("request_", "status", "word"),
    [
        ({"content": b""}, 422, "no data rows"),
        ({"content": bytes(range(256)) * 9}, 422, "binary"),
        ({"files": {"table": b"a\n1\n"}}, 422, "'file'"),
        ({"files": {"file": b"a\n1\n"}, "data": {"delimiter": ";"}}, 422, "delimiter"),
        ({"content": b"a\n1\n", "params": {"name": "a/b"}}, 422, "name"),
        (
            {
                "content": b'--x\r\nContent-Disposition: form-data; name="file"\r\n\r\na\n1\n',
                "headers": {"Content-Type": "multipart/form-data; boundary=x"},
            },
            400,
            "cut off",
        ),
    ],
)
def test_a_refused_upload_stores_nothing(api, request_, status, word):
    before = api.read("/datasets", limit=1)
    assert_problem(api.post("/datasets", **request_), status, word)
    assert api.read("/datasets", limit=1) == before


@pytest.fixture(scope="module")
def strict(tmp_path_factory):
    limits = {"max_upload_bytes": 20_000, "max_decompressed_bytes": 90_000, "max_rows": 400}
    limits |= {"max_columns": 10, "max_json_bytes": 5000, "max_predict_rows": 3}
    with InProcess(tmp_path_factory.mktemp("strict"), **limits) as server:
        server.api.fit(server.api.example(), "O3", df=1.1, name="m")
        yield server.api


@pytest.mark.slow
@pytest.mark.parametrize(
    ("path", "request_", "setting"),
    [
        ("/datasets", {"content": b"1\n" * 15_000}, "UPLOAD_BYTES"),
        ("/datasets", {"content": iter([b"1\n" * 5000] * 3)}, "UPLOAD_BYTES"),
        ("/datasets", {"files": {"file": b"1\n" * 15_000}}, "UPLOAD_BYTES"),
        ("/datasets", {"content": gzip.compress(b"1\n" * 10**6)}, "DECOMPRESSED_BYTES"),
        ("/datasets", {"content": b"a\n" + b"1\n" * 401}, "MAX_ROWS"),
        ("/datasets", {"content": b"1," * 11}, "MAX_COLUMNS"),
        ("/fits", {"content": iter([b" " * 3000] * 2)}, "JSON_BYTES"),
        ("/predict", {"json": {"model": "m", "rows": [OZONE_ROW] * 4}}, "PREDICT_ROWS"),
        ("/models/m/predict", {"content": b"a\n" + b"1\n" * 4}, "PREDICT_ROWS"),
    ],
)
def test_past_a_limit_the_answer_names_it(strict, path, request_, setting):
    assert_problem(strict.post(path, **request_), 413, setting)


@pytest.mark.slow
def test_deep_json_is_refused_but_brackets_in_text_are_not_nesting(strict):
    assert_problem(strict.post("/predict", content=b"[" * 2000), 422, "IBR_MAX_JSON_DEPTH")
    assert strict.predict("m", [OZONE_ROW | {"note": '\\"[' * 99}])["flags"] == []
