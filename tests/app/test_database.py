import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from app.callers import ANONYMOUS
from app.config import Config
from app.db import blobs
from app.db.database import LOG_BYTES
from app.db.migrate import open_database
from app.db.schema import REVISION, VERSION_TABLE, metadata, schema_compatibility
from app.db.workspace import Workspace
from tests.support.processes import free_port, ibr

pytestmark = pytest.mark.sql


def test_replicas_that_start_together_migrate_to_the_declared_schema(new_database):
    url = new_database()
    with ThreadPoolExecutor(4) as pool:
        runs = list(pool.map(lambda _: ibr("migrate", database_url=url), range(4)))
    assert [(run.returncode, run.stderr) for run in runs] == [(0, "")] * 4
    with sa.create_engine(url, poolclass=sa.NullPool).connect() as connection:
        context = MigrationContext.configure(connection, opts={"version_table": VERSION_TABLE})
        assert context.get_current_revision() == REVISION
        assert compare_metadata(context, metadata) == []
        recorded = connection.scalars(sa.select(schema_compatibility.c.revision)).all()
        assert REVISION in recorded, "a migration must say which releases can use what it leaves"


def test_a_database_newer_than_the_code_is_refused(new_database):
    url = new_database()
    ibr("migrate", database_url=url)
    with sa.create_engine(url, poolclass=sa.NullPool).begin() as connection:
        connection.execute(sa.text(f"UPDATE {VERSION_TABLE} SET version_num = '9999'"))
    for command in ("serve", "worker"):
        done = ibr(command, database_url=url)
        assert (done.returncode, done.stderr.count("\n")) == (1, 1)
        assert "newer" in done.stderr


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"database_url": "mysql://localhost/x"}, "IBR_DATABASE_URL"),
        ({"database_url": "sqlite:///no/such/folder/ibr.db"}, "IBR_DATABASE_URL"),
        ({"database_url": f"postgresql://me:hunter2@127.0.0.1:{free_port()}/x"}, "me:***@"),
        ({"database_url": "postgresql://me:a@hunter2@host/x"}, "%40"),
        ({"max_rows": "many"}, "IBR_MAX_ROWS"),
    ],
)
def test_a_bad_setting_gets_one_clear_line(settings, words, tmp_path):
    done = ibr("migrate", cwd=tmp_path, **settings)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert words in done.stderr
    assert "hunter2" not in done.stderr


@pytest.mark.parametrize("revision", ["0001", "a1b2c3"])
def test_another_applications_alembic_version_is_left_alone(new_database, revision):
    engine = sa.create_engine(url := new_database(), poolclass=sa.NullPool)
    with engine.begin() as connection:
        connection.execute(
            sa.text(f"CREATE TABLE alembic_version AS SELECT '{revision}' AS version_num")
        )
    assert ibr("keys", "create", "k", "--role", "write", database_url=url).returncode == 0
    with engine.connect() as connection:
        assert connection.scalar(sa.text("SELECT * FROM alembic_version")) == revision


def test_another_applications_table_of_the_same_name_is_named(new_database):
    with sa.create_engine(url := new_database(), poolclass=sa.NullPool).begin() as connection:
        connection.execute(sa.text("CREATE TABLE jobs (title TEXT)"))
    assert "named jobs" in ibr("migrate", database_url=url).stderr


def test_sqlites_log_stays_short_and_is_never_copied_beside_a_writer(tmp_path):
    file, were_writers_kept_out = tmp_path / "ibr.db", []

    def try_to_write(_, __, statement, *___):
        if "wal_checkpoint" in statement:
            with closing(sqlite3.connect(file, timeout=0)) as rival:
                try:
                    rival.execute("BEGIN IMMEDIATE")
                    were_writers_kept_out.append(False)
                except sqlite3.OperationalError:
                    were_writers_kept_out.append(True)

    with closing(open_database(Config(database_url=f"sqlite:///{file}"))) as database:
        sa.event.listen(database.engine, "before_cursor_execute", try_to_write)
        for number in range(5):
            with Workspace(database, ANONYMOUS).write() as connection:
                assert connection.exec_driver_sql("PRAGMA wal_autocheckpoint").scalar() == 0
                blobs.put(connection, f"owner {number}", [("zeros", bytes(LOG_BYTES // 2))])
        assert (tmp_path / "ibr.db-wal").stat().st_size < LOG_BYTES
        database.release_space()
        assert (tmp_path / "ibr.db-wal").stat().st_size < 2**15
    assert were_writers_kept_out == [True] * 3
