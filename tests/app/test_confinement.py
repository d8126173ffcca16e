"""Whatever form a statement takes, a workspace's connection reaches only its own rows."""

from contextlib import closing

import pytest
import sqlalchemy as sa

from app.callers import Caller
from app.config import Config
from app.db.confinement import UnconfinableError
from app.db.migrate import open_database
from app.db.schema import metadata, model_names, stored_bytes
from app.db.workspace import Workspace

pytestmark = pytest.mark.sql

# They hold nothing of any user's. Every other table must have the column `workspace`.
SHARED_TABLES = {"changes", "fit_durations", "ibr_schema_compatibility"}

names, sizes = model_names.c, stored_bytes.c
twin = model_names.alias()
inner = sa.select(names.last_version).subquery()
common = sa.select(names.last_version).cte()
matching = names.name == sizes.owner_id
QUERIES = {
    "plain": sa.select(names.last_version),
    "either of two conditions": sa.select(names.last_version).where(
        sa.or_(names.last_version == 1, names.last_version == 2)
    ),
    "count": sa.select(sa.func.count()).select_from(model_names),
    "count by its condition": sa.select(sa.func.count()).where(names.name == "same"),
    "narrowed": sa.select(model_names).with_only_columns(names.last_version),
    "count of an alias": sa.select(sa.func.count()).select_from(twin),
    "alias": sa.select(twin.c.last_version),
    "join": sa.select(names.last_version).join(twin, twin.c.name == names.name),
    "two tables": sa.select(sizes.size).where(matching),
    "join, of the second table": sa.select(sa.func.count())
    .select_from(stored_bytes)
    .join(model_names, sa.true()),
    "scalar subquery": sa.select(sa.select(sa.func.max(names.last_version)).scalar_subquery()),
    "in": sa.select(sizes.size).where(
        sizes.size.not_in(sa.select(names.last_version - 1)),
    ),
    "exists": sa.select(sizes.size).where(~sa.exists().where(matching, names.last_version == 2)),
    "subquery": sa.select(inner.c.last_version).where(inner.c.last_version > 0),
    "common table expression": sa.select(common.c.last_version),
    "union": sa.union(sa.select(names.last_version), sa.select(twin.c.last_version)),
}


@pytest.fixture(scope="session")
def database(new_database):
    """Both workspaces have the name 'same'. Ours is at version 1, and theirs at 2."""
    with closing(open_database(Config(database_url=new_database()))) as opened:
        for workspace, version in (("ours", 1), ("theirs", 2)):
            with within(opened, workspace).write() as connection:
                connection.execute(
                    model_names.insert(), [{"name": "same", "last_version": version}]
                )
        with within(opened, "ours").write() as connection:
            connection.execute(stored_bytes.insert().values(owner_id="same", size=1))
        yield opened


def within(database, workspace):
    return Workspace(database, Caller(workspace, "tester", "key"))


def test_every_table_belongs_to_workspaces_or_is_known_to_be_shared():
    without = {name for name, table in metadata.tables.items() if "workspace" not in table.c}
    assert without == SHARED_TABLES


def test_what_is_unique_is_an_id_or_is_unique_within_a_workspace():
    """Otherwise a refusal, or an upsert, would reach across."""
    for table in (each for each in metadata.sorted_tables if "workspace" in each.c):
        keys = [each for each in table.constraints if not isinstance(each, sa.ForeignKeyConstraint)]
        for key in [*keys, *(index for index in table.indexes if index.unique)]:
            columns = {column.name for column in key.columns}
            assert columns & {"workspace", "seq", "id", "owner_id", "model_id"}, key


@pytest.mark.parametrize("query", QUERIES.values(), ids=QUERIES)
def test_a_query_reads_its_own_rows(database, query):
    with within(database, "ours").read() as connection:
        assert connection.scalars(query).all() == [1]


def test_a_cached_statement_does_not_keep_the_last_callers_workspace(database):
    for workspace, versions in (("ours", [1]), ("theirs", [2]), ("new", [])):
        with within(database, workspace).read() as connection:
            assert connection.scalars(QUERIES["subquery"]).all() == versions
    with database.read() as connection:
        assert sorted(connection.scalars(QUERIES["plain"])) == [1, 2]


def test_a_change_stays_in_its_workspace(database):
    with within(database, "third").write() as connection:
        connection.execute(model_names.insert().values(name="a", last_version=1, workspace="ours"))
        assert connection.execute(model_names.update().values(last_version=9)).rowcount == 1
        by_others_rows = model_names.update().where(names.last_version > sizes.size)
        assert connection.execute(by_others_rows.values(last_version=8)).rowcount == 0
        assert connection.execute(model_names.delete()).rowcount == 1


@pytest.mark.parametrize(
    "statement",
    [
        sa.text("SELECT * FROM model_names"),
        sa.select(sa.table("model_names", sa.column("name"))),
        sa.select(names.name).where(sa.text("1 = 1 OR 1 = 1")),
        sa.select(names.name).outerjoin(stored_bytes, matching),
    ],
    ids=["text", "undeclared table", "text within", "outer join"],
)
def test_what_cannot_be_confined_is_refused(database, statement):
    with within(database, "ours").read() as connection, pytest.raises(UnconfinableError):
        connection.execute(statement)
