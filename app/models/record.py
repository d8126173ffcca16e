"""All that is stored of a model beside its arrays. docs/model-format.md describes it."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal, TypeAlias

from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, model_validator

from app.errors import quoted
from app.tables.table import DateOrder, DecimalMark, Spelling
from engine.service_api import Notice, Path, Quantiles, Summary

FORMAT_VERSION = 4
TRAINING = "training."
_WITHHELD = "Its message may quote the training rows, so it needs the role 'write'."
Missing: TypeAlias = Literal["drop", "error", "learn"]
Groups: TypeAlias = str | list[str] | None
Level: TypeAlias = str | float
"""One of a yes/no target's two values: text for a category, and a number for numbers."""


def names_in(groups: Groups) -> list[str]:
    return [groups] if isinstance(groups, str) else groups or []


def as_groups(names: list[str]) -> Groups:
    """A lone column is not in a list."""
    return names if len(names) > 1 else next(iter(names), None)


def shown(level: Level) -> str:
    """For a message."""
    return quoted(level) if isinstance(level, str) else repr(level).removesuffix(".0")


class Encoding(BaseModel):
    """How a column's values become the numbers that the engine sees."""

    model_config = ConfigDict(frozen=True)

    name: str
    type: Literal["number", "category", "datetime"]
    levels: list[str] | None = Field(None, description="A category is its position in this list.")
    origin: datetime | None = Field(
        None, description="A date is the time since this, in `unit`. Both are read as local times."
    )
    unit: Literal["day"] | None = None
    time_zone: str | None = Field(
        None,
        description="A date with an offset is converted to this zone. If null, it counts as it is "
        "written. One with no offset is never shifted.",
    )
    has_offsets: bool = Field(
        False, description="Whether the training dates had offsets from UTC, and no zone."
    )

    @model_validator(mode="after")
    def _is_complete(self) -> "Encoding":
        if (self.type == "category") != bool(self.levels):
            raise ValueError("a category, and nothing else, has levels")
        if (self.type == "datetime") != bool(self.origin and self.origin.tzinfo):
            raise ValueError("a date, and nothing else, has an origin with a time zone")
        return self


class Columns(BaseModel):
    """What each of the dataset's columns was to the fit."""

    target: str
    weights: str | None
    missing: Missing = "drop"
    groups: Groups = None
    time: str | None = None
    time_zone: str | None = Field(
        None,
        description="The clock that the dates follow, as asked for or as the table carried it. "
        "Null if there is none, or several: see `encodings`.",
    )
    exposure: str | None = Field(None, description="Rows to predict need this column too.")
    positive: Level | None = Field(None, description="The target's level that counts as 1.")
    negative: Level | None = Field(None, description="Its other level, which counts as 0.")
    encodings: list[Encoding]
    request: dict[str, Any] | None = Field(
        None, description="What the fit asked for, which `like` repeats. Null if it is not known."
    )

    @property
    def group_names(self) -> list[str]:
        return names_in(self.groups)


class Record(Columns):
    # For numbers and dates that arrive as text.
    decimal: DecimalMark | None
    date_order: DateOrder | None
    spellings: dict[str, Spelling]
    missing_values: list[str] = []
    table_columns: list[str] = []  # a row that carries one of these has misspelt no feature
    code_page: str | None = None  # of a training file that was not Unicode
    summary: Summary


@dataclass(frozen=True)
class Bundle:
    """A whole model, on its way into or out of the database."""

    record: Record
    path: Path
    arrays: dict[str, NDArray[Any]]


class ModelIdentity(BaseModel):
    id: str
    name: str | None
    version: int | None
    aliases: list[str]
    created_at: datetime
    created_by: str | None = Field(
        description="The key's name or the token's subject. Null if there was none, or no record."
    )
    dataset_id: str | None = Field(description="Null for an imported model.")


class Model(Summary, Columns, ModelIdentity):
    """A model, as the API shows it."""

    residual_quantiles: Quantiles | None = Field(description="Null for the role `predict`.")  # type: ignore[assignment]

    def without_cells(self) -> "Model":
        """Any warning may quote a cell, and an extreme residual all but gives its target."""
        warnings = [
            Notice(each.code, f"The model has the warning {each.code}. {_WITHHELD}")
            for each in self.warnings
        ]
        return self.model_copy(update={"warnings": warnings, "residual_quantiles": None})
