"""What an append needs to know of the rows that are there already."""

from dataclasses import dataclass
from functools import cached_property

import polars as pl

from app.config import Config
from app.datasets.parts import typed_parts
from app.datasets.record import Dataset
from app.db.workspace import Workspace
from app.tables.limits import check_decompressed, decoded_size
from app.tables.table import DecimalMark, Spelling
from app.tables.values.locale import Known


@dataclass(frozen=True)
class OldRows:
    """A dataset, with all its values in memory."""

    dataset: Dataset
    values: pl.DataFrame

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
        return cls(dataset, pl.concat(pieces))

    def known(self, name: str) -> Known | None:
        """None for a column that was empty so far, and so has no type yet."""
        dataset = self.dataset
        column = dataset.column(name)
        if column.missing == dataset.rows:
            return None
        own = dataset.source.spellings.get(name, Spelling())
        of_file = {
            "decimal": own.decimal or self.decimal,
            "date_order": own.date_order or dataset.format.date_order,
        }
        return Known(name, column.type, own.model_copy(update=of_file))
