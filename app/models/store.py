"""Models in the database, with their versions and aliases."""

from collections import defaultdict
from typing import Any

import sqlalchemy as sa
from numpy.typing import NDArray

from app.db import blobs, schema
from app.db.database import Database, Now, announce_change, new_id, upsert
from app.db.paging import Page, Paging, moment, newest_first
from app.db.schema import aliases, jobs, model_names, models
from app.errors import ConflictError, NotFoundError, quoted
from app.jobs.queue import refuse_while_needed
from app.models.record import FORMAT_VERSION, TRAINING, Bundle, Columns, Model, Record
from engine.service_api import Path

_WITHOUT_PATH = sa.select(*(column for column in models.c if column.name != "path"))


def insert(
    connection: sa.Connection, bundle: Bundle, name: str | None, dataset_id: str | None
) -> str:
    model_id, version = new_id("mdl"), None
    blobs.put(connection, model_id, blobs.as_npy(bundle.arrays))
    if name is not None:
        # The name's row stays locked until commit, so fits that end together take turns.
        counted = upsert(connection, model_names).values(name=name, last_version=1)
        version = connection.scalar(
            counted.on_conflict_do_update(
                index_elements=["name"], set_={"last_version": model_names.c.last_version + 1}
            ).returning(model_names.c.last_version)
        )
    connection.execute(
        models.insert().values(
            id=model_id,
            name=name,
            version=version,
            created_at=Now(),
            dataset_id=dataset_id,
            format_version=FORMAT_VERSION,
            record=bundle.record.model_dump(mode="json"),
            path=bundle.path.model_dump(mode="json"),
        )
    )
    announce_change(connection)
    return model_id


def try_resolve(connection: sa.Connection, reference: str) -> str | None:
    """The id meant by an id, `name`, `name@3` or `name@alias`."""
    name, marked, label = reference.partition("@")
    if not marked:
        named = sa.or_(models.c.id == name, models.c.name == name)
        query = sa.select(models.c.id).where(named).order_by(models.c.version.desc()).limit(1)
    elif label.isascii() and label.isdecimal() and len(label) < 10:
        query = sa.select(models.c.id).where(models.c.name == name, models.c.version == int(label))
    else:
        query = sa.select(aliases.c.model_id).where(
            aliases.c.name == name, aliases.c.alias == label
        )
    model_id: str | None = connection.scalar(query)
    return model_id


def _not_found(reference: str) -> NotFoundError:
    return NotFoundError(
        "model_not_found",
        f"There is no model {quoted(reference)}. Give an id, a name, name@version or name@alias "
        "from GET /models.",
    )


def row_of(
    connection: sa.Connection, reference: str, query: sa.Select[Any] = _WITHOUT_PATH
) -> sa.Row[Any]:
    row = connection.execute(query.where(models.c.id == try_resolve(connection, reference))).first()
    if row is None:
        raise _not_found(reference)
    return row


def _shown(connection: sa.Connection, rows: list[sa.Row[Any]]) -> list[Model]:
    pointing = defaultdict(list)
    query = sa.select(aliases).where(aliases.c.model_id.in_([row.id for row in rows]))
    for alias in connection.execute(query.order_by(aliases.c.alias)):
        pointing[alias.model_id].append(alias.alias)
    return [
        Model(
            id=row.id,
            name=row.name,
            version=row.version,
            aliases=pointing[row.id],
            created_at=moment(row.created_at),
            dataset_id=row.dataset_id,
            **{field: row.record[field] for field in Columns.model_fields if field in row.record},
            **row.record["summary"],
        )
        for row in rows
    ]


def find(database: Database, reference: str) -> Model:
    with database.read() as connection:
        return _shown(connection, [row_of(connection, reference)])[0]


def page(database: Database, paging: Paging, name: str | None) -> Page[Model]:
    query = _WITHOUT_PATH.where(sa.true() if name is None else models.c.name == name)
    with database.read() as connection:
        rows, cursor = newest_first(connection, query, models, paging)
        return Page(items=_shown(connection, rows), next=cursor)


def versions(database: Database, name: str) -> list[int]:
    query = sa.select(models.c.version).where(models.c.name == name).order_by(models.c.version)
    with database.read() as connection:
        return list(connection.scalars(query))


def path(database: Database, reference: str) -> Path:
    with database.read() as connection:
        return Path.model_validate(row_of(connection, reference, sa.select(models.c.path)).path)


def predictor_arrays(connection: sa.Connection, model_id: str) -> dict[str, NDArray[Any]]:
    return blobs.get_arrays(connection, model_id, ~schema.blobs.c.name.startswith(TRAINING))


def training_arrays(database: Database, model_id: str, *names: str) -> list[NDArray[Any]]:
    stored = [TRAINING + name for name in names]
    with database.read() as connection:
        arrays = blobs.get_arrays(connection, model_id, schema.blobs.c.name.in_(stored))
    return [arrays[name] for name in stored]


def bundle(database: Database, model_id: str) -> Bundle:
    with database.read() as connection:
        row = row_of(connection, model_id, sa.select(models))
        arrays = blobs.get_arrays(connection, model_id, sa.true())
    return Bundle(Record.model_validate(row.record), Path.model_validate(row.path), arrays)


def delete(database: Database, reference: str) -> None:
    with database.write() as connection:
        model_id = row_of(connection, reference, sa.select(models.c.id).with_for_update()).id
        pointing = connection.execute(sa.select(aliases).where(aliases.c.model_id == model_id))
        if alias := pointing.first():
            raise ConflictError(
                "alias_in_use",
                f"The alias {quoted(f'{alias.name}@{alias.alias}', 200)} points at this model. "
                "Move or delete the alias first.",
            )
        refuse_while_needed(connection, jobs.c.model_id, model_id)
        blobs.delete(connection, model_id)
        connection.execute(models.delete().where(models.c.id == model_id))
        announce_change(connection)
    database.release_space()


def set_alias(database: Database, name: str, alias: str, version: int) -> str:
    with database.write() as connection:
        held = sa.select(models.c.id).with_for_update(read=True)
        model_id: str = row_of(connection, f"{name}@{version}", held).id
        connection.execute(
            upsert(connection, aliases)
            .values(name=name, alias=alias, model_id=model_id)
            .on_conflict_do_update(index_elements=["name", "alias"], set_={"model_id": model_id})
        )
        announce_change(connection)
    return model_id


def delete_alias(database: Database, name: str, alias: str) -> None:
    with database.write() as connection:
        deletion = aliases.delete().where(aliases.c.name == name, aliases.c.alias == alias)
        if not connection.execute(deletion).rowcount:
            raise _not_found(f"{name}@{alias}")
        announce_change(connection)
