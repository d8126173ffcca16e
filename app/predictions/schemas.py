"""Prediction requests and answers."""

from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, WithJsonSchema
from typing_extensions import TypedDict

from app.naming import Reference
from app.tables.table import ReadOptions
from engine.service_api import Interval, Notice

EXAMPLE_ROW: dict[str, Any] = {
    "vh": 5710,
    "wind": 4,
    "humidity": 28,
    "temp": 40,
    "ibh": 2693,
    "dpg": -25,
    "ibt": 87,
    "vis": 250,
}
# Rows are checked one by one later, so that a bad row spoils no other.
Row = Annotated[
    Any, WithJsonSchema({"anyOf": [{"type": "object"}, {"type": "array", "items": {}}]})
]


class PredictionOptions(BaseModel):
    model_config = ConfigDict(extra="forbid")

    interval: Interval | None = Field(
        None, description="confidence: for the mean. prediction: for a new observation."
    )
    level: float = Field(0.95, gt=0, lt=1)
    slopes: bool = Field(False, description="The fit's derivative with respect to each feature.")


class AnswerOptions(PredictionOptions):
    """For the routes that answer at once, in our own format."""

    explain: bool = Field(False, description="Each feature's contribution, for up to 100 rows.")


class Rows(AnswerOptions):
    model_config = ConfigDict(json_schema_extra={"examples": [{"rows": [EXAMPLE_ROW]}]})

    rows: list[Row] = Field(description="Objects matched by name, or lists in feature order.")


class PredictRequest(Rows):
    model_config = ConfigDict(
        json_schema_extra={"examples": [{"model": "ozone", "rows": [EXAMPLE_ROW]}]}
    )

    model: Reference = Field(description="An id, a name, name@3 or name@alias.")


class FileOptions(ReadOptions, AnswerOptions):
    """For a table that is sent as a file."""


class Flag(TypedDict):
    row: int
    code: Annotated[
        str,
        Field(
            description="missing_value, unknown_category, unit_mismatch, no_support, extrapolation"
        ),
    ]
    message: str


class Predictions(BaseModel):
    model_id: str
    predictions: list[float | None]
    lower: list[float | None] | None = None
    upper: list[float | None] | None = None
    std_errors: list[float | None] | None = None
    slopes: list[dict[str, float | None] | None] | None = Field(
        None, description="For each row, by feature. Null for a category; by the day for a date."
    )
    baseline: float | None = Field(None, description="The mean prediction over training rows.")
    contributions: list[dict[str, float] | None] | None = Field(
        None, description="For each row, by feature. With the baseline, they sum to its prediction."
    )
    flags: list[Flag]
    warnings: list[Notice] | None = Field(None, description="What was assumed in reading the rows.")
