from concurrent.futures import ThreadPoolExecutor

import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from app.db.schema import REVISION, VERSION_TABLE, metadata, schema_compatibility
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
