"""Models in the database, with their versions and aliases."""

from collections import defaultdict
from typing import Any

import sqlalchemy as sa
from numpy.typing import NDArray

from app.audit import trail
from app.db import blobs, schema
from app.db.database import Now, announce_change, new_id, upsert
from app.db.paging import Page, Paging, moment, newest_first
from app.db.schema import aliases, jobs, model_names, models
from app.db.workspace import Workspace, caller_of
from app.errors import ConflictError, NotFoundError, quoted
from app.jobs.queue import refuse_while_needed
from app.models.record import FORMAT_VERSION, TRAINING, Bundle, Level, Model, Record, shown
from app.naming import is_id
from app.tables.names import folded, matches
from app.upgrades.records import upgraded_model
from engine.service_api import Path, meaning_of

_WITHOUT_PATH = sa.select(*(column for column in models.c if column.name != "path"))


def insert(
    connection: sa.Connection, bundle: Bundle, name: str | None, dataset_id: str | None
) -> str:
    """Stores the next version of `name`, and gives its id. With no dataset, it is an import."""
    model_id, version = new_id("mdl"), None
    caller = caller_of(connection)
    blobs.put(connection, model_id, blobs.as_npy(bundle.arrays))
    if name is not None:
        # The name's row stays locked until commit, so fits that end together take turns.
        counted = upsert(connection, model_names).values(name=name, last_version=1)
        version = connection.scalar(
            counted.on_conflict_do_update(
                index_elements=["workspace", "name"],
                set_={"last_version": model_names.c.last_version + 1},
            ).returning(model_names.c.last_version)
        )
        require_same_target(connection, name, bundle.record.target, bundle.record.positive)
    connection.execute(
        models.insert().values(
            id=model_id,
            name=name,
            version=version,
            created_at=Now(),
            created_by=caller.actor if caller.is_identified else None,
            dataset_id=dataset_id,
            format=FORMAT_VERSION,
            record=bundle.record.model_dump(mode="json"),
            path=bundle.path.model_dump(mode="json"),
        )
    )
    action: trail.Action = "model.import" if dataset_id is None else "model.create"
    trail.record(connection, action, model_id, name=name, version=version, dataset_id=dataset_id)
    announce_change(connection)
    return model_id


def require_same_target(
    connection: sa.Connection, name: str, target: str, positive: Level | None
) -> None:
    """A name's callers get its next version unasked, so that must predict the same thing."""
    is_newest = models.c.id == try_resolve(connection, name)
    newest = connection.execute(sa.select(models.c.record).where(is_newest)).first()
    if newest is None:
        return
    earlier = record_of(newest)
    if folded(earlier.target) != folded(target):
        difference = f"{quoted(earlier.target)}, and not {quoted(target)}"
    elif positive is not None and _is_same_level(positive, earlier.negative):
        difference = f"the probability of the other level, and not of {shown(positive)}"
    else:
        return
    raise ConflictError(
        "target_differs",
        f"The earlier versions of {quoted(name)} predict {difference}. Give another 'name', or "
        "delete those versions first.",
    )


def _is_same_level(level: Level, other: Level | None) -> bool:
    return other is not None and meaning_of(str(level)) == meaning_of(str(other))


def try_resolve(connection: sa.Connection, reference: str) -> str | None:
    """The id meant by an id, `name`, `name@3` or `name@alias`."""
    name, marked, label = reference.partition("@")
    if not marked:
        named = (models.c.id if is_id(name) else models.c.name) == name
        query = sa.select(models.c.id).where(named).order_by(models.c.version.desc()).limit(1)
    elif label.isascii() and label.isdecimal() and len(label) < 10:
        query = sa.select(models.c.id).where(models.c.name == name, models.c.version == int(label))
    else:
        alias = _find_alias(connection, name, label)
        return None if alias is None else str(alias.model_id)
    model_id: str | None = connection.scalar(query)
    return model_id


def _find_alias(connection: sa.Connection, name: str, label: str) -> sa.Row[Any] | None:
    """In any letter case. If two that were stored differ only by it, the exact one is meant."""
    query = sa.select(aliases).where(aliases.c.name == name).order_by(aliases.c.alias)
    by_label = {row.alias: row for row in connection.execute(query)}
    return next((by_label[each] for each in matches(label, by_label)), None)


def _lock_name(connection: sa.Connection, name: str) -> None:
    """Changes to one name's aliases take turns, so that each acts on what it has seen."""
    connection.execute(sa.select(model_names).where(model_names.c.name == name).with_for_update())


def references_to(connection: sa.Connection, model_ids: list[str]) -> dict[str, list[str]]:
    """For each of these models that still exists, the references by name that mean it now.

    It takes two queries however many they are, because revoked keys wait for it.
    """
    later = models.alias()
    has_later = sa.exists().where(
        later.c.workspace == models.c.workspace,
        later.c.name == models.c.name,
        later.c.version > models.c.version,
    )
    query = sa.select(models.c.id, models.c.name, models.c.version, has_later.label("has_later"))
    found: dict[str, list[str]] = {}
    for row in connection.execute(query.where(models.c.id.in_(model_ids))):
        found[row.id] = [] if row.name is None else [f"{row.name}@{row.version}"]
        if row.name is not None and not row.has_later:
            found[row.id].append(row.name)
    for row in connection.execute(sa.select(aliases).where(aliases.c.model_id.in_(found))):
        found[row.model_id].append(f"{row.name}@{row.alias}")
    return found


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


def record_of(row: sa.Row[Any]) -> Record:
    return Record.model_validate(upgraded_model(row.record))


def _shown(connection: sa.Connection, rows: list[sa.Row[Any]]) -> list[Model]:
    pointing = defaultdict(list)
    query = sa.select(aliases).where(aliases.c.model_id.in_([row.id for row in rows]))
    for alias in connection.execute(query.order_by(aliases.c.alias)):
        pointing[alias.model_id].append(alias.alias)
    whole = [
        Model(
            id=row.id,
            name=row.name,
            version=row.version,
            aliases=pointing[row.id],
            created_at=moment(row.created_at),
            created_by=row.created_by,
            dataset_id=row.dataset_id,
            **upgraded_model(row.record) | row.record["summary"],
        )
        for row in rows
    ]
    return whole if caller_of(connection).may_see_rows else [each.without_cells() for each in whole]


def find(workspace: Workspace, reference: str) -> Model:
    with workspace.read() as connection:
        return _shown(connection, [row_of(connection, reference)])[0]


def page(workspace: Workspace, paging: Paging, name: str | None) -> Page[Model]:
    query = _WITHOUT_PATH.where(sa.true() if name is None else models.c.name == name)
    with workspace.read() as connection:
        rows, cursor = newest_first(connection, query, models, paging)
        return Page(items=_shown(connection, rows), next=cursor)


def versions(workspace: Workspace, name: str) -> list[int]:
    query = sa.select(models.c.version).where(models.c.name == name).order_by(models.c.version)
    with workspace.read() as connection:
        return list(connection.scalars(query))


def path(workspace: Workspace, reference: str) -> Path:
    with workspace.read() as connection:
        return Path.model_validate(row_of(connection, reference, sa.select(models.c.path)).path)


def predictor_arrays(connection: sa.Connection, model_id: str) -> dict[str, NDArray[Any]]:
    return blobs.get_arrays(connection, model_id, ~schema.blobs.c.name.startswith(TRAINING))


def training_arrays(workspace: Workspace, model_id: str, *names: str) -> list[NDArray[Any]]:
    stored = [TRAINING + name for name in names]
    with workspace.read() as connection:
        arrays = blobs.get_arrays(connection, model_id, schema.blobs.c.name.in_(stored))
    return [arrays[name] for name in stored]


def bundle(workspace: Workspace, model_id: str) -> Bundle:
    with workspace.read() as connection:
        row = row_of(connection, model_id, sa.select(models))
        arrays = blobs.get_arrays(connection, model_id, sa.true())
    return Bundle(record_of(row), Path.model_validate(row.path), arrays)


def delete(workspace: Workspace, reference: str) -> None:
    with workspace.write() as connection:
        held = sa.select(models.c.id, models.c.name, models.c.version).with_for_update()
        row = row_of(connection, reference, held)
        model_id = row.id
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
        trail.record(connection, "model.delete", model_id, name=row.name, version=row.version)
        announce_change(connection)
    workspace.release_space()


def set_alias(workspace: Workspace, name: str, alias: str, version: int) -> tuple[str, str]:
    """Gives the alias as it was first spelled, and the model's id."""
    with workspace.write() as connection:
        _lock_name(connection, name)
        if (existing := _find_alias(connection, name, alias)) is not None:
            alias = existing.alias
        held = sa.select(models.c.id).with_for_update(read=True)
        model_id: str = row_of(connection, f"{name}@{version}", held).id
        connection.execute(
            upsert(connection, aliases)
            .values(name=name, alias=alias, model_id=model_id)
            .on_conflict_do_update(
                index_elements=["workspace", "name", "alias"], set_={"model_id": model_id}
            )
        )
        trail.record(connection, "alias.set", model_id, name=name, alias=alias, version=version)
        announce_change(connection)
    return alias, model_id


def delete_alias(workspace: Workspace, name: str, label: str, version: int | None) -> None:
    """With `version`, only if the alias still points at that one."""
    with workspace.write() as connection:
        _lock_name(connection, name)
        if (found := _find_alias(connection, name, label)) is None:
            raise _not_found(f"{name}@{label}")
        current = row_of(connection, found.model_id, sa.select(models.c.version)).version
        if version not in (None, current):
            raise ConflictError(
                "alias_moved",
                f"The alias {quoted(found.alias)} points at version {current}, and not at "
                f"{version}. If it should go all the same, remove it from that version.",
            )
        is_it = (aliases.c.name == name, aliases.c.alias == found.alias)
        connection.execute(aliases.delete().where(*is_it))
        trail.record(connection, "alias.delete", found.model_id, name=name, alias=found.alias)
        announce_change(connection)
