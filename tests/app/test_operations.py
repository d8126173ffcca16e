import pytest

from tests.support.data import OZONE_ROW
from tests.support.processes import eventually, samples
from tests.support.tables import assert_problem

pytestmark = pytest.mark.sql


def test_metrics_count_requests_fits_and_the_cache(api, ozone, ozone_model):
    keys = [
        ("ibr_requests_total", "POST", "/models/{ref}/predict", "200"),
        ("ibr_request_duration_seconds_count", "POST", "/models/{ref}/predict"),
        ("ibr_model_cache_hits_total",),
    ]

    def counted_by_a_prediction():
        before = samples(api.base_url)
        api.ok("POST", "/models/paper/predict", json={"rows": [OZONE_ROW]})
        after = samples(api.base_url)
        return [after[key] - before.get(key, 0) for key in keys]

    # A model that is loaded while another changes is not kept, so its next use is no hit either.
    eventually(lambda: counted_by_a_prediction() == [1, 1, 1])
    before = samples(api.base_url)
    api.fit(ozone, "O3", df=1.1)
    after = samples(api.base_url)
    assert after[("ibr_fit_duration_seconds_count",)] > before[("ibr_fit_duration_seconds_count",)]
    assert after[("ibr_queue_depth",)] == 0


def test_logs_tie_a_request_to_its_job(api, server, ozone, name):
    request = {"dataset": ozone["id"], "target": "O3", "df": 1.1}
    response = api.post("/fits", json=request, headers={"X-Request-ID": name})
    job_id = response.json()["id"]
    assert response.headers["x-request-id"] == name
    assert [e["job_id"] for e in server.events("job accepted") if e["request_id"] == name] == [
        job_id
    ]
    eventually(lambda: [e for e in server.events("job ended") if e["job_id"] == job_id])


def test_the_frameworks_own_errors_are_problems_too(api):
    assert_problem(api.get("/nowhere"), 404)
    assert_problem(api.put("/fits"), 405)
    assert_problem(api.get("/jobs?limt=1"), 422, "'limt'")
    assert_problem(api.get("/models/a%00b"), 400)
    assert_problem(api.post("/fits", content="{"), 400, "invalid_json")


def test_the_fit_histogram_outlives_its_jobs(api, ozone):
    job = api.finished(api.submit(ozone, "O3", df=1.1))
    before = {
        key: value for key, value in samples(api.base_url).items() if "fit_duration" in key[0]
    }
    api.ok("DELETE", f"/jobs/{job['id']}", 204)
    assert before.items() <= samples(api.base_url).items()


def test_head_is_get_without_its_body_and_allow_is_whole(api, ozone):
    for path in ("/health", "/", "/openapi.json", f"/datasets/{ozone['id']}"):
        head, length = api.head(path), str(len(api.get(path).content))
        assert (head.status_code, head.content, head.headers["content-length"]) == (
            200,
            b"",
            length,
        )
    assert api.put("/datasets").headers["allow"] == "GET, HEAD, POST"
    assert api.put("/jobs/x").headers["allow"] == "DELETE, GET, HEAD"
    assert api.head("/predict").headers["allow"] == "POST"
