"""Bytes and arrays of any size, in chunks that both databases take with ease."""

import io
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray

from app.db import storage
from app.db.schema import blobs
from app.errors import NotFoundError

CHUNK_BYTES = 4 * 2**20


def put(connection: sa.Connection, owner_id: str, named: Iterable[tuple[str, bytes]]) -> None:
    batch: list[dict[str, Any]] = []
    size = 0
    total = 0
    for name, data in named:
        total += len(data)
        for chunk, start in enumerate(range(0, len(data), CHUNK_BYTES)):
            piece = memoryview(data)[start : start + CHUNK_BYTES]
            batch.append({"owner_id": owner_id, "name": name, "chunk": chunk, "data": piece})
            size += len(piece)
            if size >= CHUNK_BYTES:
                connection.execute(blobs.insert(), batch)
                batch, size = [], 0
    if batch:
        connection.execute(blobs.insert(), batch)
    storage.add(connection, owner_id, total)


def get(connection: sa.Connection, owner_id: str, name: str) -> bytes:
    return _fetch(connection, owner_id, blobs.c.name == name)[name].getvalue()


def delete(connection: sa.Connection, owner_id: str) -> None:
    connection.execute(blobs.delete().where(blobs.c.owner_id == owner_id))
    storage.forget(connection, owner_id)


def as_npy(arrays: Mapping[str, NDArray[Any]]) -> Iterator[tuple[str, bytes]]:
    for name, array in arrays.items():
        file = io.BytesIO()
        np.save(file, array, allow_pickle=False)
        yield name, file.getvalue()


def get_arrays(
    connection: sa.Connection, owner_id: str, which: sa.ColumnElement[bool]
) -> dict[str, NDArray[Any]]:
    files = _fetch(connection, owner_id, which)
    return {name: np.load(files.pop(name), allow_pickle=False) for name in list(files)}


def _fetch(
    connection: sa.Connection, owner_id: str, which: sa.ColumnElement[bool]
) -> dict[str, io.BytesIO]:
    """In one statement, so that a deletion at the same moment leaves all or nothing."""
    query = sa.select(blobs.c.name, blobs.c.data).where(blobs.c.owner_id == owner_id, which)
    files: dict[str, io.BytesIO] = {}
    for name, data in connection.execute(query.order_by(blobs.c.name, blobs.c.chunk)):
        files.setdefault(name, io.BytesIO()).write(data)
    if not files:
        raise NotFoundError("deleted", f"{owner_id} has just been deleted.")
    for file in files.values():
        file.seek(0)
    return files
