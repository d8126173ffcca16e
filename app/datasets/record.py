"""All that is stored of a dataset beside its cells."""

from datetime import datetime
from typing import Any

from pydantic import BaseModel, Field
from pydantic_core import to_jsonable_python

from app.tables.table import Column, Format, Question, ReadOptions, SourceNotes, Spelling, slot
from app.upgrades.records import upgraded_dataset
from engine.service_api import Notice


class StoredSource(SourceNotes):
    as_lines: bool  # whether its parts are CSV with this separator, or Parquet
    shared: dict[str, bool]  # the slots that only its parts hold, and whether each is of floats
    spellings: dict[str, Spelling]
    left_out: int  # how many of its rows are not the dataset's
    time_zone: str | None  # that all its times were converted to. None if they are as written
    has_text: bool = True  # if not, it holds values, as they were understood
    part_name: str = "source"  # among the dataset's blobs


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
    questions: list[Question] = Field(
        [], description="What the file leaves open. A fit stops at a column that has one."
    )
    appended_to: str | None = Field(
        None, description="The id of the dataset whose rows come first. It may have been deleted."
    )
    part_rows: int = Field(0, exclude=True)
    source: StoredSource = Field(exclude=True)
    overrides: ReadOptions | None = Field(None, exclude=True)  # of the first upload, if known
    # The blobs that, end to end, are the uploaded file. None are kept where the source says all.
    file_parts: list[str] = Field([], exclude=True)
    # An appended dataset has no parts. Each of its batches is read as a dataset of its own.
    joining: Joining | None = Field(None, exclude=True)
    batches: list["Dataset"] = Field([], exclude=True)

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @classmethod
    def from_stored(cls, fields: dict[str, Any]) -> "Dataset":
        return cls.model_validate(upgraded_dataset(fields))

    def column(self, name: str) -> Column:
        return self.columns[self.names.index(name)]

    def slot(self, name: str) -> str:
        return slot(self.names.index(name))

    def as_stored(self, *, without: set[str]) -> dict[str, Any]:
        """As JSON, with the fields that the API leaves out. Batches have rows of their own."""
        fields = {name: value for name, value in self if name not in {*without, "batches"}}
        stored: dict[str, Any] = to_jsonable_python(fields)
        return stored
