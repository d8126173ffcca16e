"""What an append needs to know of the rows that are there already."""

from dataclasses import dataclass
from functools import cached_property

import polars as pl

from app.config import Config
from app.datasets.parts import source_part, typed_parts
from app.datasets.record import Dataset
from app.db.workspace import Workspace
from app.tables.limits import check_decompressed, decoded_size
from app.tables.table import DecimalMark, Spelling


@dataclass(frozen=True)
class OldRows:
    """A dataset, with all its values in memory."""

    dataset: Dataset
    values: pl.DataFrame
    numbered_dates: set[str]  # the columns of dates that were written as 20240131 or 45322

    @cached_property
    def decimal(self) -> DecimalMark | None:
        """The file's mark. One without fractions is said to have a point, which nothing showed."""
        dataset, spellings = self.dataset, self.dataset.source.spellings
        # 12% is stored as a fraction too, and shows no mark.
        has_plain_fractions = any(
            dtype == pl.Float64 and spellings.get(name, Spelling()).unit is None
            for name, dtype in zip(dataset.names, self.values.dtypes, strict=True)
        )
        is_shown = (
            has_plain_fractions
            or any(each.decimal for each in spellings.values())
            or dataset.source.options.decimal is not None
        )
        return dataset.format.decimal if is_shown or dataset.format.decimal == "," else None

    @classmethod
    def load(cls, workspace: Workspace, dataset: Dataset, config: Config) -> "OldRows":
        pieces = []
        size = 0
        for part in typed_parts(workspace, dataset):
            pieces.append(part)
            size += sum(map(decoded_size, part))
            check_decompressed(config, size)
        return cls(dataset, pl.concat(pieces), _numbered_dates(workspace, dataset))


def _numbered_dates(workspace: Workspace, dataset: Dataset) -> set[str]:
    """The first upload's source shows them."""
    first = dataset.batches[0] if dataset.batches else dataset
    written = first.source.names
    names = [
        each.name for each in first.columns if each.type == "datetime" and each.name in written
    ]
    if not names:
        return set()
    part = source_part(workspace, first, 0, [written.index(name) for name in names])
    return {
        name
        for name, cells in zip(names, part, strict=True)
        if cells.cast(pl.String).cast(pl.Float64, strict=False).count()
    }
