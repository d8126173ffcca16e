"""The cache of models follows changes, at a cost that does not grow with it."""

from contextlib import closing

import pytest
import sqlalchemy as sa

from app.callers import Caller
from app.config import Config
from app.db.migrate import open_database
from app.db.workspace import Workspace
from app.models import archive, store
from app.models.catalog import Catalog
from tests.support.data import ROOT

EXPORT = ROOT / "tests/released/format-1/auto.ibr"


@pytest.mark.sql
def test_all_cached_names_are_looked_up_in_two_queries(new_database):
    with closing(open_database(Config(database_url=new_database()))) as database:
        catalog = Catalog(database, most_bytes=2**30)
        red, blue = (Workspace(database, Caller(team, "tester", "key")) for team in ("red", "blue"))
        for team in (red, blue):
            for name in "abc":
                archive.restore(Config(), team, EXPORT, name)
                store.set_alias(team, name, "live", 1)
                catalog.get(team, name)
        second = catalog.get(red, archive.restore(Config(), red, EXPORT, "a"))
        store.set_alias(red, "a", "live", 2)
        archive.restore(Config(), red, EXPORT, "b")

        queries = []
        sa.event.listen(database.engine, "before_cursor_execute", lambda *_: queries.append(1))
        catalog.revalidate()
        assert len(queries) == 2
        assert catalog.cached(red, "a") is catalog.cached(red, "a@live") is second
        assert catalog.cached(red, "b") is None, "its newest version is not in memory"
        assert catalog.cached(red, "b@live").version == catalog.cached(blue, "a").version == 1
