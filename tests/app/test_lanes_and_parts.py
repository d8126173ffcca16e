"""Quick jobs pass long ones, and a large scoring is shared among workers."""

import numpy as np
import polars as pl
import pytest
import sqlalchemy as sa

from tests.support.processes import SHORT_LEASE_SECONDS, Process, Server, eventually
from tests.support.tables import ENDLESS, as_csv

pytestmark = pytest.mark.sql

ROWS, PARTS = 400_000, 4


def status(api, job):
    return api.read(f"/jobs/{job['id']}")["status"]


def test_a_quick_fit_passes_a_long_one(new_database, tmp_path):
    with Server(tmp_path, database_url=new_database()) as server:
        api, dataset = server.api, server.api.example()
        running, waiting = (api.submit(dataset, "O3", **ENDLESS) for _ in range(2))
        quick = api.submit(dataset, "O3")
        server.pause_fit(api, running)
        quick = api.finished(quick)
        assert (quick["lane"], quick["status"], running["lane"]) == ("quick", "succeeded", "long")
        assert (status(api, running), status(api, waiting)) == ("running", "queued")


def test_the_spare_slots_process_starts_before_a_quick_job_needs_it(tmp_path):
    with Server(tmp_path) as server:
        api, dataset = server.api, server.api.example()
        api.fit(dataset, "O3", df=1.1)
        assert len(server.children()) == 1
        server.pause_fit(api, api.submit(dataset, "O3", **ENDLESS))
        children = eventually(lambda: len(found := server.children()) == 2 and found)
        api.fit(dataset, "O3", df=1.1)
        assert server.job_process() in children


def test_a_worker_serves_only_its_lanes(tmp_path):
    with Server(tmp_path, "--no-worker") as server, Process(tmp_path, "worker", "--lanes", "quick"):
        api, dataset = server.api, server.api.example()
        long = api.submit(dataset, "O3", **ENDLESS)
        api.fit(dataset, "O3", df=1.1)
        assert status(api, long) == "queued"
        assert 'ibr_lane_depth{lane="long"} 1.0' in api.get("/metrics").text


@pytest.fixture
def scoring(new_database, tmp_path):
    """A server, its database, and a function that starts a scoring of some seconds."""
    url, x = new_database(), np.random.default_rng(0).random((ROWS, 2))
    with Server(tmp_path, database_url=url, lease_seconds=SHORT_LEASE_SECONDS) as server:
        api, table = server.api, pl.DataFrame({"a": x[:, 0], "b": x[:, 1], "y": x.sum(axis=1)})
        model = api.fit(api.upload(as_csv(table[:500].to_dict())), "y", smoother="matern")
        request = {"model": model["id"], "dataset": api.upload(table.write_csv())["id"]}
        engine = sa.create_engine(url, poolclass=sa.NullPool)
        yield server, engine, lambda: api.ok("POST", "/scorings", 202, json=request)


def running_part(server, job, *, attempt=1):
    """The child that runs this attempt of the job's second part.

    On a slow machine the spare slot starts other parts meanwhile, so this goes by the part's id.
    """

    def look():
        starts = [each for each in server.events("job started") if each.get("part_of") == job["id"]]
        second = list(dict.fromkeys(each["job_id"] for each in starts))[1:2]
        return [each for each in starts if each["job_id"] in second and each["attempt"] == attempt]

    pid = eventually(look)[0]["pid"]
    return next(child for child in server.children() if child.pid == pid)


def leftovers(engine, job):
    parts = "SELECT count(*) FROM jobs WHERE parent_id IS NOT NULL"
    stored = f"SELECT count(*) FROM blobs WHERE owner_id = '{job['id']}'"
    with engine.connect() as connection:
        return connection.scalar(sa.text(parts)), connection.scalar(sa.text(stored))


def test_a_kill_costs_one_part_and_the_result_is_whole(scoring, tmp_path):
    server, engine, start = scoring
    api, job = server.api, start()
    running_part(server, job).kill()
    with Process(tmp_path, "worker", **server.settings) as other:
        assert [each["kind"] for each in api.every("/jobs")] == ["scoring", "fit"]
        job = api.finished(job)
    started = server.events("job started") + other.events("job started")
    assert sorted(e["attempt"] for e in started if "part_of" in e) == [1] * PARTS + [2]
    result = pl.read_csv(api.get(f"/jobs/{job['id']}/result").content)
    assert np.array_equal(result["a"], np.random.default_rng(0).random((ROWS, 2))[:, 0])
    errors = (result["y"] - result["prediction"]).to_numpy()
    assert job["result"]["evaluation"]["rmse"] == pytest.approx(np.mean(errors**2) ** 0.5)
    assert (job["attempts"], job["result"]["scored"], leftovers(engine, job)[0]) == (1, ROWS, 0)


def test_a_cancelled_or_failed_scoring_leaves_no_part(scoring):
    server, engine, start = scoring
    running_part(server, job := start())
    server.api.ok("POST", f"/jobs/{job['id']}/cancel")
    assert leftovers(engine, job) == (0, 0)
    job = start()
    for attempt in (1, 2, 3):
        running_part(server, job, attempt=attempt).kill()
    assert server.api.finished(job)["error"]["code"] == "worker_crashed"
    assert leftovers(engine, job) == (0, 0)


def test_finished_jobs_go_after_their_retention_time(tmp_path):
    with Server(tmp_path) as server:
        api, dataset = server.api, server.api.example()
        model = api.fit(dataset, "O3", df=1.1)
    with Server(tmp_path, "--no-worker", job_retention_seconds=0.1) as server:
        api, waiting = server.api, server.api.submit(dataset, "O3")
        eventually(lambda: [job["id"] for job in api.every("/jobs")] == [waiting["id"]])
        assert api.read(f"/models/{model['id']}") == model
