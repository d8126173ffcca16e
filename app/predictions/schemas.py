"""Prediction requests and answers."""

from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, WithJsonSchema, field_validator
from typing_extensions import TypedDict

from app.naming import Reference
from app.tables.table import ReadOptions
from engine.service_api import Interval, NotBoolean, Notice

# Enough for every percentile. Each adds a column to the answer.
MOST_QUANTILES = 100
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
Probability = Annotated[float, Field(gt=0, lt=1), NotBoolean]


class QuantileOptions(BaseModel):
    model_config = ConfigDict(extra="forbid")

    level: float = Field(0.95, gt=0, lt=1)
    quantiles: list[Probability] | None = Field(
        None,
        min_length=1,
        max_length=MOST_QUANTILES,
        description="Probabilities for a new observation's quantiles. In a query: 0.1,0.9",
    )

    @field_validator("quantiles", mode="before")
    @classmethod
    def _as_list(cls, value: Any) -> Any:
        """A query, a form and the Open Inference Protocol's parameters cannot hold a list."""
        if isinstance(value, str):
            items = value.strip().removeprefix("[").removesuffix("]")
            return [item.strip() for item in items.split(",", MOST_QUANTILES)]
        return [value] if isinstance(value, float) else value

    @field_validator("quantiles")
    @classmethod
    def _each_once(cls, value: list[float] | None) -> list[float] | None:
        if value is not None and len(set(value)) < len(value):
            raise ValueError("give each probability once")
        return value


class PredictionOptions(QuantileOptions):
    interval: Interval | None = Field(
        None, description="confidence: for the mean. prediction: for a new observation."
    )
    slopes: bool = Field(False, description="The fit's derivative with respect to each feature.")


class AnswerOptions(PredictionOptions):
    """For the routes that answer at once, in our own format."""

    explain: bool = Field(False, description="Each feature's contribution, for up to 100 rows.")


class Rows(AnswerOptions):
    model_config = ConfigDict(json_schema_extra={"examples": [{"rows": [EXAMPLE_ROW]}]})

    rows: list[Row] = Field(
        description="Objects matched by name, or lists in feature order with any exposure last."
    )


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
            description="missing_value, unknown_category, unit_mismatch, invalid_exposure, "
            "no_support, extrapolation"
        ),
    ]
    message: str


class Predictions(BaseModel):
    model_id: str
    predictions: list[float | None]
    lower: list[float | None] | None = None
    upper: list[float | None] | None = None
    std_errors: list[float | None] | None = None
    quantiles: list[list[float | None] | None] | None = Field(
        None, description="For each row, in the order asked for. They never cross."
    )
    slopes: list[dict[str, float | None] | None] | None = Field(
        None, description="For each row, by feature. Null for a category; by the day for a date."
    )
    baseline: float | None = Field(None, description="The mean prediction over training rows.")
    contributions: list[dict[str, float] | None] | None = Field(
        None,
        description="For each row, by feature and for any exposure. With the baseline, they sum "
        "to its prediction.",
    )
    flags: list[Flag]
    warnings: list[Notice] | None = Field(None, description="What was assumed in reading the rows.")
