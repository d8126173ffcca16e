"""All that is stored of a dataset beside its cells."""

from datetime import datetime
from typing import Any

from pydantic import BaseModel, Field
from pydantic_core import to_jsonable_python

from app.tables.known import spellings_in
from app.tables.table import Column, Format, ReadOptions, SourceNotes, Spelling, slot
from engine.service_api import Notice


class StoredSource(SourceNotes):
    as_lines: bool  # whether its parts are CSV with this separator, or Parquet
    shared: dict[str, bool]  # the slots that only its parts hold, and whether each is of floats
    spellings: dict[str, Spelling]
    left_out: int  # how many of its rows are not the dataset's
    keeps_zones: bool = False  # of typed times. Earlier releases kept only their UTC


class Joining(BaseModel):
    """How the batches of an appended dataset are read as one table."""

    # Whether all are CSV that is spelled alike. If not, their values stand in for their text.
    as_written: bool
    whole_numbers: set[str]  # the slots whose numbers are whole in every batch


class Dataset(BaseModel):
    id: str
    name: str
    created_at: datetime
    rows: int
    columns: list[Column]
    format: Format
    warnings: list[Notice]
    appended_to: str | None = Field(
        None, description="The id of the dataset whose rows come first. It may have been deleted."
    )
    part_rows: int = Field(0, exclude=True)
    source: StoredSource | None = Field(None, exclude=True)  # format 1 kept none
    # What the first upload overrode. Formats 1 and 2 kept only `source.options`.
    overrides: ReadOptions | None = Field(None, exclude=True)
    # An appended dataset has no parts. Each of its batches is read as a dataset of its own.
    joining: Joining | None = Field(None, exclude=True)
    batches: list["Dataset"] = Field([], exclude=True)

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

    def as_stored(self, *, without: set[str]) -> dict[str, Any]:
        """As JSON, with the fields that the API leaves out. Batches have rows of their own."""
        fields = {name: value for name, value in self if name not in {*without, "batches"}}
        stored: dict[str, Any] = to_jsonable_python(fields)
        return stored
