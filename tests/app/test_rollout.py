"""Two releases on one database at the same time."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest
import sqlalchemy as sa

from tests.support.data import OZONE_ROW
from tests.support.processes import Process, Server, eventually, ibr
from tests.support.releases import COMMITS, future_command, released_command
from tests.support.tables import assert_problem

pytestmark = pytest.mark.sql


@pytest.mark.parametrize("commit", COMMITS.values(), ids=COMMITS)
def test_a_released_worker_cannot_claim_todays_jobs(commit, new_database, tmp_path):
    command, url = released_command(commit, tmp_path / "release"), new_database()
    with Process(tmp_path, "worker", command=command, database_url=url) as old:
        eventually(lambda: old.events("worker ready"))
        with Server(tmp_path, "--no-worker", database_url=url) as server:
            job = server.api.submit(server.api.example(), "O3", df=1.1)
            assert server.api.read(f"/jobs/{job['id']}", wait=1)["attempts"] == 0
            with Process(tmp_path, "worker", database_url=url):
                job = server.api.finished(job)
    assert (job["status"], job["attempts"]) == ("succeeded", 1)
    assert old.events("job started") == []


@contextmanager
def under_load(server, rounds):
    """Two clients upload, fit and predict until the block ends, and any failure is raised."""
    ending = threading.Event()

    def client():
        while not ending.is_set():
            server.api.read("/ready")
            model = server.api.fit(server.api.example(), "O3", df=1.1)
            answer = server.api.predict(model, [OZONE_ROW])
            assert answer["predictions"] == pytest.approx([4.1102], abs=1e-4)
            rounds.append(model["id"])
            ending.wait(0.2)  # leaves the machine room to start the next release

    with ThreadPoolExecutor(2) as pool:
        clients = [pool.submit(client) for _ in range(2)]
        try:
            eventually(lambda: rounds)
            yield
        finally:
            ending.set()
            for each in clients:
                each.result()


def test_an_additive_migration_leaves_todays_release_serving(new_database, tmp_path):
    future, url = future_command(tmp_path / "future", is_additive=True), new_database()
    old_rounds, new_rounds = [], []
    with (
        Server(tmp_path, database_url=url) as old,
        under_load(old, old_rounds),
        Server(tmp_path, "--no-worker", command=future, database_url=url) as new,
    ):
        newer_job = new.api.submit(new.api.example(), "O3", df=1.1)
        so_far = len(old_rounds)
        eventually(lambda: len(old_rounds) > so_far + 3)
        assert old.api.read(f"/jobs/{newer_job['id']}")["attempts"] == 0, "it is not the old one's"
        with (
            Process(tmp_path, "worker", command=future, database_url=url),
            under_load(new, new_rounds),
        ):
            eventually(lambda: len(new_rounds) > 3)
            assert old.api.predict(new_rounds[0], [OZONE_ROW])["flags"] == []
            assert new.api.finished(newer_job)["status"] == "succeeded"
    assert "Traceback" not in old.log + new.log
    assert ibr("migrate", database_url=url).returncode == 0, "going back needs no backup"


def test_any_other_migration_takes_todays_release_out_of_service(tmp_path):
    future = future_command(tmp_path / "future", is_additive=False)
    with Server(tmp_path) as old:
        dataset = old.api.example()
        assert ibr("migrate", cwd=tmp_path, command=future).returncode == 0
        eventually(lambda: not old.api.get("/ready").is_success)
        assert_problem(old.api.get("/ready"), 503, "schema_mismatch")
        assert_problem(old.api.get("/datasets"), 503, "schema_mismatch")
        with Server(tmp_path, "--no-worker", command=future) as new:
            job = new.api.submit(dataset, "O3", df=1.1)
            assert new.api.read(f"/jobs/{job['id']}", wait=1)["attempts"] == 0
    assert "newer" in ibr("serve", cwd=tmp_path).stderr


def test_a_migration_that_waits_for_a_table_does_not_block_its_readers(postgresql, tmp_path):
    future, url = future_command(tmp_path / "future", is_additive=True), postgresql.new_database()
    with (
        Server(tmp_path, "--no-worker", database_url=url) as old,
        sa.create_engine(url, poolclass=sa.NullPool).connect() as long_transaction,
    ):
        long_transaction.execute(sa.text("SELECT * FROM datasets"))
        with Process(tmp_path, "migrate", command=future, database_url=url) as migration:
            eventually(
                lambda: (
                    old.api.read("/datasets") and migration.events("the migration waits for a lock")
                )
            )
            long_transaction.rollback()
            assert migration.process.wait(60) == 0
