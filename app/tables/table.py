"""A typed table, what was detected while reading it, and the overrides of that."""

import codecs
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import polars as pl
from pydantic import BaseModel, ConfigDict, Field, FiniteFloat, field_validator
from pydantic_core import from_json

from app.errors import InvalidError
from app.tables.lines import Lines
from app.tables.names import matches
from engine.service_api import Notice

ColumnType: TypeAlias = Literal["number", "category", "datetime", "text"]
DecimalMark: TypeAlias = Literal[".", ","]
DateOrder: TypeAlias = Literal["day_first", "month_first", "year_first"]
Compression: TypeAlias = Literal["gzip", "bz2", "xz", "zip"]

ISO_MOMENT = "%Y-%m-%dT%H:%M:%S%.fZ"
# No number or date is longer. Python's patterns see no longer cell, which bounds their time.
LONGEST_VALUE = 100
WHITESPACE = "whitespace"
_SEPARATOR_NAMES = {
    "comma": ",",
    "semicolon": ";",
    "pipe": "|",
    "tab": "\t",
    "\\t": "\t",
    **dict.fromkeys(("space", " ", WHITESPACE), WHITESPACE),
}


class CellOptions(BaseModel):
    """Overrides that bear on single cells. They can be given for a table, or for one column."""

    model_config = ConfigDict(extra="forbid")

    decimal: DecimalMark | None = Field(None, description="The decimal mark.")
    date_order: DateOrder | None = Field(None, description="How to read 01/02/24.")
    missing_values: list[str] | None = Field(
        None,
        description='JSON, such as ["-999"]: more marks of a missing cell. With [], only an empty '
        "cell is missing.",
    )


class ColumnOptions(CellOptions):
    first_year: int | None = Field(
        None, ge=100, le=9899, description="The first of the hundred years that 2 digits can mean."
    )
    unit: str | None = Field(None, description="Take this off the numbers, such as K for kelvin.")
    magnitudes: bool | None = Field(None, description="true reads K as thousands, M as millions.")
    words: dict[str, FiniteFloat] | None = Field(None, description='Such as {"T": 0}.')
    keep_codes: bool | None = Field(None, description="true says that -999 and the like are real.")


class ValueOptions(CellOptions):
    """All the overrides of how values are read."""

    columns: dict[str, ColumnOptions] = Field(
        {}, description='JSON, such as {"born": {"first_year": 1930}}: overrides for one column.'
    )

    def of_column(self, name: str) -> ColumnOptions:
        shared = self.model_dump(include=set(CellOptions.model_fields))
        own = [self.columns[each] for each in matches(name, self.columns)] or [ColumnOptions()]
        if marks := own[0].missing_values:
            marks = [*(self.missing_values or ()), *marks]
        given = own[0].model_copy(update={"missing_values": marks}).model_dump(exclude_none=True)
        return ColumnOptions(**shared | given)


class ReadOptions(ValueOptions):
    """Overrides of what is detected."""

    encoding: str | None = Field(None, description="Such as utf-8, utf-16 or cp1252.")
    separator: str | None = Field(
        None, description="One character, or comma, semicolon, tab, pipe or whitespace."
    )
    header_row: int | None = Field(
        None, ge=0, le=1000, description="The line of the column names, from 1. 0 for none."
    )
    sheet: str | None = Field(None, description="A sheet's name, or its position from 1.")
    types: dict[str, ColumnType] = Field({}, description='JSON, such as {"zip": "category"}.')
    keep_totals: bool = Field(False, description="Keep rows that look like totals.")

    @field_validator("types", "missing_values", "columns", mode="before")
    @classmethod
    def _from_json(cls, value: Any) -> Any:
        try:
            return from_json(value) if isinstance(value, str) else value
        except ValueError:
            raise ValueError("expected JSON, as in the field's description") from None

    @field_validator("separator")
    @classmethod
    def _one_character(cls, value: str | None) -> str | None:
        if value is None or value.lower() in _SEPARATOR_NAMES:
            return value and _SEPARATOR_NAMES[value.lower()]
        if len(value) != 1 or not value.isascii() or value in '"\r\n\0':
            raise ValueError("give one ASCII character, or comma, semicolon, tab, pipe, whitespace")
        return value

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, value: str | None) -> str | None:
        try:
            if value is not None and not "a,1".encode(value).decode(value):
                raise LookupError
        except (LookupError, ValueError):
            raise ValueError("unknown encoding; try utf-8, utf-16 or cp1252") from None
        name = value and codecs.lookup(value).name
        if name and (name.endswith("escape") or name in ("idna", "punycode", "utf-7")):
            raise ValueError("not an encoding of files; try utf-8, utf-16 or cp1252")
        return name


class Format(BaseModel):
    """What was detected. Each field but `type` and `compression` is also an override."""

    type: Literal["csv", "xlsx", "parquet", "feather", "json", "jsonl"]
    compression: Compression | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: DecimalMark | None = None
    header_row: int | None = None
    sheet: str | None = None
    date_order: DateOrder | None = None

    @property
    def code_page(self) -> str | None:
        """The encoding, unless it is Unicode."""
        return None if (self.encoding or "utf").startswith("utf") else self.encoding


class Spelling(BaseModel):
    """How a column's numbers or dates were written, as far as its cells showed it."""

    model_config = ConfigDict(frozen=True)

    decimal: DecimalMark | None = None
    date_order: DateOrder | None = None
    first_year: int = Field(
        1969, ge=0, le=9999, description="Of the hundred that 2 digits can mean."
    )
    unit: str | None = Field(None, description="Taken off the numbers. h:mm or m:ss for durations.")
    magnitudes: bool = Field(False, description="Whether m and B after a number multiply it.")
    footnotes: bool = Field(False, description="Whether letters such as p after one say nothing.")
    bounds: bool = Field(False, description="Whether <5 and 5+ are read as 5.")
    strays: bool = Field(False, description="Whether some could not be read, and count as missing.")
    missing_values: list[str] = Field([], description="Its own marks of a missing cell.")
    words: dict[str, float] = Field({}, description="Cells that stand for a number.")


class Choice(BaseModel):
    label: str
    overrides: dict[str, Any] = Field(description="The body for POST /datasets/{ref}/reread.")


class Question(BaseModel):
    """Something that a file leaves open, and that would change a fit."""

    column: str
    message: str
    choices: list[Choice]


class ColumnSummary(BaseModel):
    min: float | str | None = None
    max: float | str | None = None
    mean: float | None = None
    std: float | None = None
    distinct: int | None = None
    top: dict[str, int] | None = Field(None, description="A category's commonest levels.")


class Column(BaseModel):
    name: str
    type: ColumnType
    missing: int
    summary: ColumnSummary
    role: Literal["index", "identifier", "row_number"] | None = Field(
        None, description="Set for a column that labels rows, and is not a feature by default."
    )


@dataclass
class Cells:
    """A file's rows under its header, before types are decided. Text cells are as written."""

    frame: pl.DataFrame
    names: list[str]
    format: Format
    first_line: int | None = None  # of the first row, where the format has lines
    warnings: list[Notice] = field(default_factory=list)
    # Text columns with fractions that the file stored as numbers: their mark is always a point.
    stored_numbers: set[int] = field(default_factory=set)
    blank_rows: list[int] = field(default_factory=list)  # lines without even a separator
    above_data: int = 0  # the first rows, which are empty or hold units
    skipped: list[Notice] = field(default_factory=list)  # about those
    lines: Lines | None = None  # the text, where the frame holds floats in its place
    zones: dict[int, str] = field(default_factory=dict)  # of typed columns, which are here in UTC


class SourceNotes(BaseModel):
    """All that is known of a source but its cells."""

    names: list[str]
    rows: int
    has_header: bool = True
    separator: str | None = None
    has_locale: bool = True  # which JSON and Parquet lack: their text cells were written one by one
    stored_numbers: set[str] = set()  # the columns whose decimal mark is always a point
    options: ValueOptions = ValueOptions()
    warnings: list[Notice] = []


@dataclass(frozen=True)
class Source:
    """Every row under a file's header, as it was written. This is what a model scores."""

    notes: SourceNotes
    frame: pl.DataFrame
    lines: Lines | None = None  # the text, where the frame holds floats in its place


@dataclass(frozen=True)
class Table:
    """The frame's columns go by position (see `slot`): Polars reads some names as patterns."""

    frame: pl.DataFrame
    columns: list[Column]
    format: Format
    warnings: list[Notice]
    questions: list[Question]
    spellings: dict[str, Spelling]
    source: Source
    left_out: list[int]  # the source's rows that are not data


def slot(position: int) -> str:
    return f"c{position}"


def unreadable(detail: str) -> InvalidError:
    return InvalidError("unreadable_file", detail)


def no_rows() -> InvalidError:
    return InvalidError("empty_table", "The file has no data rows. Check that its export finished.")
