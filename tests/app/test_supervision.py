"""The worker's own limits, which catch what the estimate before a fit lets through."""

import pytest

from app.config import Config
from app.db.database import Database
from app.worker.supervisor import Worker
from tests.support.processes import Server
from tests.support.tables import as_csv


@pytest.mark.parametrize(
    ("limit", "code"),
    [({"job_seconds": 0.01}, "time_limit"), ({"job_memory_bytes": 2**20}, "memory_limit")],
)
def test_a_job_past_a_limit_is_stopped(tmp_path, limit, code):
    config = Config(database_url=f"sqlite:///{tmp_path}/ibr.db", **limit)
    with Server(tmp_path, "--no-worker") as server:
        job = server.api.submit(server.api.upload(as_csv({"x": [1, 3, 4], "y": [1, 2, 9]})), "y")
        database = Database(config)
        with Worker(config, database):
            job = server.api.finished(job)
        database.close()
    assert (job["status"], job["error"]["code"], job["attempts"]) == ("failed", code, 1)
