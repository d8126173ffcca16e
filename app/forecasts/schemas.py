"""A forecast's request and its answer."""

from datetime import datetime
from typing import Annotated, Any, Literal, TypeAlias

from pydantic import BaseModel, ConfigDict, Field, Json

from app.predictions.schemas import Flag, QuantileOptions
from app.tables.table import ReadOptions
from engine.service_api import NotBoolean, Notice

Label: TypeAlias = str | int | float | bool | None
Series: TypeAlias = list[Label | list[Label]] | Label


class ForecastOptions(QuantileOptions):
    horizon: Annotated[int, NotBoolean] = Field(ge=1, description="How many periods to forecast.")
    series: Series = Field(
        None,
        description="Only these. Each is a level, or a list of them in the order of `groups`.",
    )
    table: Literal["items", "totals"] = Field("items", description="Which of them CSV holds.")


class ForecastRequest(ForecastOptions):
    model_config = ConfigDict(json_schema_extra={"examples": [{"horizon": 12}]})

    rows: list[dict[str, Any]] = Field(
        [],
        description="The future values of other features. A row without the time holds for every "
        "time, and one without a column of `groups` for all of its levels.",
    )


class ForecastFileOptions(ReadOptions, ForecastOptions):
    """For future values that are sent as a file."""

    series: Json[Series] | None = Field(None, description="As JSON.")


class Total(BaseModel):
    time: datetime | float
    prediction: float | None
    lower: float | None
    upper: float | None
    quantiles: list[float | None] | None = None


class Item(Total):
    series: str | list[str | None] | None = Field(description="Null for a lone series.")


class Forecast(BaseModel):
    model_id: str
    series_columns: list[str]
    items: list[Item]
    totals: list[Total]
    flags: list[Flag] = Field(description="Their `row` is a place in `items`.")
    warnings: list[Notice]
