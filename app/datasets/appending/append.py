"""Makes a new dataset of an old one's rows and a file's, and stores only the file's."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path

from app.config import Config
from app.datasets import store
from app.datasets.appending.combined import combined
from app.datasets.appending.new_file import read_like
from app.datasets.appending.old_rows import OldRows
from app.datasets.record import Dataset
from app.db.workspace import Workspace
from app.errors import TooLargeError, UnavailableError, quoted
from app.jobs.queue import Idempotency
from app.scratch import scratch_folder
from app.tables.limits import check_decompressed, check_shape, decoded_size
from app.tables.table import ReadOptions, Table

# An attempt is lost only to an append that succeeded, so this many at once on one name all do.
MOST_ATTEMPTS = 16
# The old values are read into memory. So many numbers take a few megabytes.
LIGHT_CELLS = 200_000


@dataclass(frozen=True, kw_only=True)
class Order:
    """What the caller asked for."""

    reference: str
    path: Path
    options: ReadOptions
    name: str | None
    may_branch: bool
    key: str | None

    def idempotency(self) -> Idempotency:
        """With a key, this reads the whole file."""
        if self.key is None:
            return Idempotency(None, "")
        with self.path.open("rb") as file:
            content = hashlib.file_digest(file, "sha256").hexdigest()
        request = [self.reference, self.name, self.options.model_dump(exclude_unset=True), content]
        digest = hashlib.sha256(json.dumps(request, sort_keys=True).encode())
        return Idempotency(self.key, digest.hexdigest())


def is_light(old: Dataset) -> bool:
    """Whether its values are too few to need a process of their own."""
    # Where cells are long, a part has few rows.
    is_one_part = old.rows <= old.part_rows
    return is_one_part and old.rows * len(old.columns) <= LIGHT_CELLS


def append(config: Config, workspace: Workspace, order: Order, idempotency: Idempotency) -> Dataset:
    """Appends to one name take turns, so that the name's newest dataset has the rows of all."""
    for _ in range(MOST_ATTEMPTS):
        dataset = store.find_repeat(workspace, idempotency)
        dataset = dataset or _attempt(config, workspace, order, idempotency)
        if dataset is not None:
            return dataset
    raise UnavailableError(
        "busy", f"Other requests keep appending to {quoted(order.reference)}. Try again shortly."
    )


def _attempt(
    config: Config, workspace: Workspace, order: Order, idempotency: Idempotency
) -> Dataset | None:
    old = OldRows.load(workspace, store.find(workspace, order.reference), config)
    with scratch_folder() as folder:
        table = read_like(old, order.path, order.options, folder=folder, config=config)
        _check_size(config, old, table)
        batch, parts = store.prepared(table, order.name or old.dataset.name)
        return store.insert_appended(
            workspace,
            combined(old, batch, table.frame),
            parts,
            old=old.dataset,
            reference=order.reference,
            may_branch=order.may_branch,
            idempotency=idempotency,
        )


def _check_size(config: Config, old: OldRows, table: Table) -> None:
    """The limits on one upload hold for the old and the new rows together."""
    rows = old.dataset.rows + table.frame.height
    if rows > config.max_rows:
        what = f"The number of old and new rows together, {rows:,},"
        raise TooLargeError(what, config.max_rows, "max_rows", "Upload only the latest rows")
    check_shape(config, rows, table.frame.width)
    check_decompressed(config, sum(map(decoded_size, [*old.values, *table.frame])))
