"""What was stored before there were workspaces moves to `default`, and old releases stay out."""

import sqlite3
import time
from contextlib import closing
from pathlib import Path

import psutil
import pytest
import sqlalchemy as sa
from alembic import command
from alembic.autogenerate import compare_metadata
from alembic.config import Config as AlembicConfig
from alembic.migration import MigrationContext

import migrations
from app.access.keys import load_keyring
from app.config import Config
from app.db import schema, storage
from app.db.database import Database
from app.db.migrate import open_database
from tests.support.data import OZONE_ROW
from tests.support.processes import Server, eventually, ibr
from tests.support.releases import COMMITS, released_command
from tests.support.teams import bearer, member

pytestmark = pytest.mark.sql

# In the columns that every schema has.
ROWS = [
    "datasets (id, created_at, name, row_count, part_rows, description) "
    "VALUES ('ds', 1, 'table', 1, 1, '{}')",
    "models (id, created_at, name, version, format_version, record, path) "
    "VALUES ('mdl', 1, 'm', 3, 1, '{\"target\": \"y\"}', '{}')",
    "jobs (id, created_at, kind, status, stage, progress, attempts, failures, dataset_id, plan, "
    "idempotency_key) VALUES ('job', 1, 'fit', 'queued', 'queued', 0, 0, 0, 'ds', '{}', 'once')",
    "model_names VALUES ('m', 3)",
    "aliases VALUES ('m', 'live', 'mdl')",
    "blobs VALUES ('ds', 'part', 0, 'abc'), ('ds', 'part', 1, 'de'), ('mdl', 'x', 0, 'f')",
    "api_keys (id, created_at, name, role, digest, revoked_at) "
    "VALUES ('k1', 1, 'kept', 'predict', 'd1', NULL), ('k2', 1, 'gone', 'write', 'd2', 2)",
]


def store_at(revision, config):
    alembic = AlembicConfig()
    alembic.set_main_option("script_location", str(Path(migrations.__file__).parent))
    with closing(Database(config)) as database, database.write() as connection:
        alembic.attributes.update(connection=connection, version_table=schema.VERSION_TABLE)
        command.upgrade(alembic, revision)
        for rows in ROWS:
            connection.exec_driver_sql(f"INSERT INTO {rows}")


@pytest.mark.parametrize("revision", ["0001", "0002", "0003", "0004", "0005"])
def test_every_earlier_schema_moves_to_the_default_workspace(revision, new_database, monkeypatch):
    monkeypatch.setattr(time, "sleep", lambda _: None)  # there is no old replica to wait for
    config = Config(database_url=new_database())
    store_at(revision, config)
    with closing(open_database(config)) as database, database.read() as connection:
        options = {"version_table": schema.VERSION_TABLE}
        context = MigrationContext.configure(connection, opts=options)
        assert compare_metadata(context, schema.metadata) == []
        for column, value in [
            (schema.datasets.c.name, "table"),
            (schema.datasets.c.record, {}),
            (schema.models.c.record, {"target": "y"}),
            (schema.jobs.c.idempotency_key, "once"),
            (schema.model_names.c.last_version, 3),
            (schema.aliases.c.model_id, "mdl"),
        ]:
            found = connection.execute(sa.select(column, column.table.c.workspace)).one()
            assert found == (value, "default")
        assert storage.by_workspace(connection) == {"default": 6}
        (key,) = load_keyring(connection).by_digest.values()
        assert key.caller == ("default", "kept", "key", "predict")
        if database.is_sqlite:  # which copied these tables
            query = "SELECT name FROM sqlite_master WHERE sql LIKE '%AUTOINCREMENT%'"
            assert {"jobs", "models"} <= set(connection.scalars(sa.text(query)))


@pytest.mark.parametrize(("release", "has_key"), [("format-1", False), ("format-2", True)])
def test_an_old_replica_that_still_runs_lets_nobody_in(release, has_key, new_database, tmp_path):
    old_ibr, url = released_command(COMMITS[release], tmp_path / "release"), new_database()
    with Server(tmp_path, command=old_ibr, database_url=url) as old:
        if has_key:
            made = ibr("keys", "create", "k", "--role", "write", command=old_ibr, database_url=url)
            old.api.headers.update(bearer(made.stdout.strip()))
        model = old.api.fit(old.api.example(), "O3", df=1.1, name="m")
        old.api.predict("m", [OZONE_ROW])  # from now on, it needs no database for that
        with Server(tmp_path, "--no-worker", database_url=url) as new:
            request = {"model": "m", "rows": [OZONE_ROW]}
            eventually(lambda: old.api.post("/predict", json=request).is_error)
            new.api.headers.update(old.api.headers)
            assert new.api.predict("m", [OZONE_ROW])["model_id"] == model["id"]
            with member(new, "red") as red:
                assert red.every("/models") == []
                assert old.api.get("/models", headers=red.headers).is_error
    assert "newer" in ibr("serve", command=old_ibr, database_url=url).stderr


@pytest.mark.parametrize("commit", COMMITS.values(), ids=COMMITS)
def test_an_old_replica_that_slept_through_the_upgrade_reads_nothing(commit, tmp_path):
    with Server(tmp_path, "--no-worker", command=released_command(commit, tmp_path / "old")) as old:
        old.api.submit(old.api.example(), "O3")
        paused = psutil.Process(old.process.pid)
        with closing(sqlite3.connect(tmp_path / "ibr.db")) as writer:
            writer.execute("BEGIN IMMEDIATE")  # so that it is not paused within a write
            paused.suspend()
        try:
            assert ibr("migrate", cwd=tmp_path).returncode == 0
        finally:
            paused.resume()
        assert not any(old.api.get(path).is_success for path in ("/datasets", "/jobs", "/models"))
