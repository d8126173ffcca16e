"""Keys and clients for several workspaces of one server."""

from contextlib import closing

from app.access.keys import create_key
from app.config import Config
from app.db.migrate import open_database


def bearer(secret):
    return {"Authorization": f"Bearer {secret}"}


def new_key(database_url, name, *, workspace="default", role="write"):
    """As `ibr keys create` does, without the second that a process takes to start."""
    with closing(open_database(Config(database_url=database_url))) as database:
        return create_key(database, name, role=role, workspace=workspace, days=None)


def member(server, workspace, *, name=None, role="write"):
    """A client with a new key, which is named WORKSPACE-key unless `name` says otherwise."""
    url = server.settings.get("database_url", f"sqlite:///{server.folder}/ibr.db")
    key = new_key(url, name or f"{workspace}-key", workspace=workspace, role=role)
    return server.client(headers=bearer(key))


def secret_of(api):
    return api.headers["Authorization"].removeprefix("Bearer ")
