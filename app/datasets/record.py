"""All that is stored of a dataset beside its cells."""

from datetime import datetime

from pydantic import BaseModel, Field

from app.tables.known import spellings_in
from app.tables.table import Column, Format, SourceNotes, Spelling, slot
from engine.service_api import Notice


class StoredSource(SourceNotes):
    as_lines: bool  # whether its parts are CSV with this separator, or Parquet
    shared: dict[str, bool]  # the slots that only its parts hold, and whether each is of floats
    spellings: dict[str, Spelling]
    left_out: int  # how many of its rows are not the dataset's
    keeps_zones: bool = False  # of typed times. Earlier releases kept only their UTC


class Dataset(BaseModel):
    id: str
    name: str
    created_at: datetime
    rows: int
    columns: list[Column]
    format: Format
    warnings: list[Notice]
    part_rows: int = Field(0, exclude=True)
    source: StoredSource | None = Field(None, exclude=True)  # format 1 kept none

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def source_notes(self) -> SourceNotes:
        return self.source or SourceNotes(names=self.names, rows=self.rows)

    @property
    def spellings(self) -> dict[str, Spelling]:
        return self.source.spellings if self.source else spellings_in(self.warnings, self.names)

    def column(self, name: str) -> Column:
        return self.columns[self.names.index(name)]

    def slot(self, name: str) -> str:
        return slot(self.names.index(name))
