"""Real processes are killed, frozen and cut off. Each job still ends exactly once."""

import os
import resource
import signal
import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
import sqlalchemy as sa

from tests.support.data import OZONE_ROW
from tests.support.processes import SHORT_LEASE_SECONDS, Process, Server, eventually, is_gone
from tests.support.servers import PostgreSql
from tests.support.tables import ENDLESS, SLOW, as_csv, assert_problem

pytestmark = pytest.mark.sql


@pytest.fixture
def settings(new_database):
    return {"database_url": new_database(), "lease_seconds": SHORT_LEASE_SECONDS}


def running(api, job, attempt=1):
    def look():
        found = api.read(f"/jobs/{job['id']}")
        return (found["stage"], found["attempts"]) == ("searching", attempt)

    eventually(look)


def assert_ended_once(api, job, attempts):
    job = api.finished(job)
    assert (job["status"], job["attempts"]) == ("succeeded", attempts)
    assert [model["id"] for model in api.every("/models")] == [job["model_id"]]
    assert api.predict(job["model_id"], [OZONE_ROW])["flags"] == []


def connect(settings):
    return sa.create_engine(settings["database_url"], poolclass=sa.NullPool).connect()


def test_a_killed_fit_is_retried_and_one_that_keeps_dying_fails(settings, tmp_path):
    with Server(tmp_path, **settings) as server:
        api, dataset = server.api, server.api.example()
        doomed = api.submit(dataset, "O3", **ENDLESS)
        for attempt in (1, 2, 3):
            running(api, doomed, attempt)
            server.job_process().kill()
        doomed = api.finished(doomed)
        assert (doomed["status"], doomed["attempts"]) == ("failed", 3)
        assert "signal 9" in doomed["error"]["detail"]
        job = api.submit(dataset, "O3", **SLOW)
        running(api, job)
        server.job_process().kill()
        assert_ended_once(api, job, 2)


def test_a_server_killed_in_a_fit_and_an_upload_loses_nothing_accepted(settings, tmp_path):
    with Server(tmp_path, **settings) as server:
        job = server.api.submit(server.api.example(), "O3", **SLOW)
        with socket.create_connection(("127.0.0.1", server.port)) as upload:
            upload.sendall(
                b"POST /datasets HTTP/1.1\r\nHost: localhost\r\nContent-Length: 99\r\n\r\na\n1\n"
            )
            running(server.api, job)
            children = server.children()
            server.kill()
        eventually(lambda: all(map(is_gone, children)))
        server.restart()
        assert_ended_once(server.api, job, 2)
        assert len(server.api.every("/datasets")) == 1


def test_a_killed_workers_job_passes_to_another(settings, tmp_path):
    with Server(tmp_path, "--no-worker", **settings) as server:
        job = server.api.submit(server.api.example(), "O3", **SLOW)
        with Process(tmp_path, "worker", **settings) as doomed:
            running(server.api, job)
            doomed.kill()
        with Process(tmp_path, "worker", **settings):
            assert_ended_once(server.api, job, 2)


def test_a_worker_frozen_past_its_lease_commits_nothing(postgresql, tmp_path):
    settings = {"database_url": postgresql.new_database(), "lease_seconds": SHORT_LEASE_SECONDS}
    with (
        Server(tmp_path, "--no-worker", **settings) as server,
        Process(tmp_path, "worker", **settings) as frozen,
    ):
        job = server.api.submit(server.api.example(), "O3", **SLOW)
        running(server.api, job)
        os.killpg(frozen.process.pid, signal.SIGSTOP)
        with Process(tmp_path, "worker", **settings):
            server.api.finished(job)
        # Only the fit's process wakes at first, so that it gets as far as its commit.
        child = frozen.job_process()
        child.resume()
        eventually(lambda: child.cpu_percent(0.3) == 0)
        os.killpg(frozen.process.pid, signal.SIGCONT)
        assert eventually(lambda: frozen.events("job ended"))[0]["outcome"] == "lost"
        assert_ended_once(server.api, job, 2)


def test_a_kill_in_the_final_commit_leaves_no_part_of_the_model(postgresql, tmp_path):
    settings = {"database_url": postgresql.new_database()}
    with Server(tmp_path, **settings) as server, connect(settings) as holder:
        # The commit writes the whole model before it needs this row.
        holder.execute(sa.text("SELECT * FROM changes FOR UPDATE"))
        job = server.api.submit(server.api.example(), "O3", df=1.1, name="m")
        eventually(
            lambda: holder.scalar(sa.text("SELECT count(*) FROM pg_locks WHERE NOT granted"))
        )
        server.job_process().kill()
        holder.rollback()
        assert_ended_once(server.api, job, 2)
        assert server.api.read("/models/m")["version"] == 1
        assert holder.scalar(sa.text("SELECT count(DISTINCT owner_id) FROM blobs")) == 2


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT])
def test_stopping_hands_the_job_back_and_leaves_no_process(settings, tmp_path, stop):
    with Server(tmp_path, **settings | {"lease_seconds": 3600}) as server:
        job = server.api.submit(server.api.example(), "O3", **SLOW)
        running(server.api, job)
        children = server.children()
        os.killpg(server.process.pid, stop)  # to the whole group, as Ctrl-C does
        assert server.process.wait(60) == 0
        assert all(map(is_gone, children))
        with connect(settings) as connection:
            assert connection.execute(sa.text("SELECT status, failures FROM jobs")).one() == (
                "queued",
                0,
            )
        assert "Traceback" not in server.log


def test_cancelling_ends_the_computation(settings, tmp_path):
    with (
        Server(tmp_path, "--no-worker", **settings) as server,
        Process(tmp_path, "worker", **settings) as worker,
    ):
        job = server.api.submit(server.api.example(), "O3", **ENDLESS)
        running(server.api, job)
        child = worker.job_process()
        server.api.ok("POST", f"/jobs/{job['id']}/cancel")
        eventually(lambda: is_gone(child))
        assert server.api.finished(job)["status"] == "cancelled"


def test_a_full_queue_answers_429(settings, tmp_path):
    with Server(tmp_path, "--no-worker", max_queued_jobs=1, **settings) as server:
        server.api.submit(server.api.example(), "O3")
        response = server.api.post("/fits", json={"dataset": "ozone", "target": "O3"})
        assert_problem(response, 429, "queue_full")
        assert int(response.headers["retry-after"]) > 0


def test_a_database_restart_is_ridden_out(tmp_path):
    with (
        PostgreSql() as database,
        Server(tmp_path, database_url=database.url()) as server,
        Server(tmp_path, "--no-worker", database_url=database.url()) as cold,
    ):
        api, dataset = server.api, server.api.example()
        api.fit(dataset, "O3", df=1.1, name="warm")
        before = api.predict("warm", [OZONE_ROW])
        job = api.submit(dataset, "O3", **SLOW)
        running(api, job)
        database.stop()
        for response in (
            api.get("/jobs"),
            api.post("/datasets", content="a\n1\n"),
        ):
            assert_problem(response, 503, "database_unavailable")
            assert int(response.headers["retry-after"]) > 0
        child = server.job_process()
        eventually(lambda: child.cpu_percent(0.3) < 10)  # the fit is done, and cannot be stored
        assert api.predict("warm", [OZONE_ROW]) == before
        assert "ibr_database_up 0" in api.get("/metrics").text
        eventually(lambda: server.events("cannot refresh the caches"))
        api.read("/ready")
        eventually(lambda: not cold.api.get("/ready").is_success)
        assert_problem(cold.api.get("/ready"), 503, "database_unavailable")
        database.start()
        eventually(lambda: cold.api.get("/ready").is_success)
        api.ok("DELETE", "/models/warm", 204)
        assert_ended_once(api, job, 1)
    assert "hunter2" not in server.log


def test_outages_longer_than_the_lease_are_not_the_jobs_failures(tmp_path):
    with PostgreSql() as database:
        settings = {"database_url": database.url(), "lease_seconds": SHORT_LEASE_SECONDS}
        with (
            Server(tmp_path, **settings) as server,
            Process(tmp_path, "worker", **settings) as worker,
        ):
            job = server.api.submit(server.api.example(), "O3", **ENDLESS)
            running(server.api, job)
            holder = server if server.events("job started") else worker
            holder.pause_fit(server.api, job)
            for frozen in (True, False, True):
                with database.frozen() if frozen else database.stopped():
                    time.sleep(SHORT_LEASE_SECONDS + 1)
                time.sleep(SHORT_LEASE_SECONDS + 1)  # in which an expired lease would be counted
            found = server.api.read(f"/jobs/{job['id']}")
            assert (found["status"], found["attempts"]) == ("running", 1)


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
def test_a_write_that_fails_as_on_a_full_disk_stores_nothing(tmp_path):
    def limit_files(process, size):
        process.rlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    with Server(tmp_path) as server:
        api, dataset = server.api, server.api.example()
        processes = [psutil.Process(server.process.pid), *eventually(server.children)]
        for process in processes:
            limit_files(process, 2_000_000)
        noise = np.random.default_rng(0).random((900, 200))
        large = as_csv(dict(enumerate(noise.T)))
        assert_problem(api.post("/datasets", content=large), 503, "disk_full")
        small = api.upload(as_csv({"x": noise[:, 0], "z": noise[:, 1], "y": noise[:, 2]}))
        job = api.finished(api.submit(small, "y", smoother="matern", iterations=10**7))
        assert (job["status"], job["error"]["code"]) == ("failed", "storage_failed")
        for process in processes:
            limit_files(process, 20_000)  # less than two of the database's pages
        assert_problem(api.delete(f"/datasets/{small['id']}"), 503, "the volume must grow")
        for process in processes:
            limit_files(process, resource.RLIM_INFINITY)
        assert len(api.every("/datasets")) == 2
        assert_ended_once(api, api.submit(dataset, "O3", df=1.1), 1)


@pytest.mark.slow
def test_thirty_two_clients_at_once_see_no_error(api):
    def client(_):
        dataset = api.example()
        model = api.fit(dataset, "O3", df=1.1, name="crowd")
        answer = api.predict(model, [OZONE_ROW])
        api.ok("DELETE", f"/datasets/{dataset['id']}", 204)
        api.ok("DELETE", f"/models/{model['id']}", 204)
        return model["version"], answer["predictions"][0]

    with ThreadPoolExecutor(32) as pool:
        versions, predictions = zip(*pool.map(client, range(64)), strict=True)
    assert (sorted(versions), len(set(predictions))) == (list(range(1, 65)), 1)
