"""A sample of a stored model's training rows, read without holding them all in memory."""

import io
from dataclasses import dataclass

import numpy as np
import sqlalchemy as sa

from app.db import blobs, schema
from app.db.workspace import Workspace
from app.errors import NotFoundError
from app.models.catalog import Served
from app.models.record import TRAINING
from engine.service_api import Floats, Ints

# So many rows put a distance within about 0.01 of that from all of them.
MOST_ROWS = 20_000
# A very wide model gets fewer, so that the sample stays within 32 MB.
MOST_CELLS = 4_000_000


@dataclass(frozen=True, kw_only=True)
class Training:
    """Rows in their stored order."""

    x: Floats
    y: Floats
    fitted: Floats
    exposures: Floats | None = None
    held_out: Floats | None = None  # (m, 2): observed and predicted, for all validated rows


def read_training(workspace: Workspace, served: Served) -> Training:
    """The same rows each time."""
    rows = served.record.summary.rows
    most = min(MOST_ROWS, MOST_CELLS // len(served.features))
    vectors = ["y", "fitted", *(["exposure"] if served.record.exposure else [])]
    names = [TRAINING + name for name in ("x", *vectors)]
    held_out = TRAINING + "held_out"
    stored = schema.blobs.c
    with workspace.read() as connection:
        if rows <= most:
            arrays = blobs.get_arrays(connection, served.id, stored.name.in_([*names, held_out]))
        else:
            chosen = np.sort(np.random.default_rng(0).choice(rows, most, replace=False))
            arrays = {name: _rows_of(connection, served.id, name, chosen) for name in names}
            has_held_out = sa.select(stored.chunk).where(
                stored.owner_id == served.id, stored.name == held_out
            )
            if connection.execute(has_held_out).first():
                arrays |= blobs.get_arrays(connection, served.id, stored.name == held_out)
    found = {name.removeprefix(TRAINING): np.asarray(each, float) for name, each in arrays.items()}
    return Training(
        x=found["x"],
        y=found["y"],
        fitted=found["fitted"],
        exposures=found.get("exposure"),
        held_out=found.get("held_out"),
    )


def _rows_of(connection: sa.Connection, model_id: str, name: str, rows: Ints) -> Floats:
    """Some rows of an array that is stored as .npy, a chunk at a time."""
    stored = schema.blobs.c

    def chunk(number: int) -> bytes:
        is_it = (stored.owner_id == model_id, stored.name == name, stored.chunk == number)
        data: bytes | None = connection.scalar(sa.select(stored.data).where(*is_it))
        if data is None:
            raise NotFoundError("deleted", f"{model_id} has just been deleted.")
        return data

    file = io.BytesIO(chunk(0))
    np.lib.format.read_magic(file)
    shape, is_by_column, dtype = np.lib.format.read_array_header_1_0(file)
    places = rows
    if len(shape) == 2:
        columns = np.arange(shape[1])
        row_step, column_step = (1, shape[0]) if is_by_column else (shape[1], 1)
        places = rows[:, None] * row_step + columns * column_step
    # The header and a chunk are both whole numbers of items, so no item lies across two chunks.
    header_items = file.tell() // dtype.itemsize
    order = np.argsort(places, axis=None, kind="stable")
    numbers, offsets = np.divmod(
        places.ravel()[order] + header_items, blobs.CHUNK_BYTES // dtype.itemsize
    )
    values = np.empty(places.size)
    for number in np.unique(numbers).tolist():
        own = slice(*np.searchsorted(numbers, [number, number + 1]))
        values[order[own]] = np.frombuffer(chunk(number), dtype)[offsets[own]]
    return values.reshape(places.shape)
