"""pandas frames as MLflow's clients write them: split JSON, or CSV."""

import csv
import io
from collections import Counter
from itertools import islice
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field

from app.config import Config
from app.errors import InvalidError, MalformedError, quoted
from app.tables.limits import check_shape, check_values
from app.tables.values.numbers import looks_numeric

# With fewer columns, a first line of 0 or of 0,1 is as likely to be data as numbered names.
FEWEST_NUMBERED_COLUMNS = 3


class SplitFrame(BaseModel):
    # A misspelt 'columns' must not pass: the values would be read by position.
    model_config = ConfigDict(extra="forbid")

    columns: Annotated[list[str | int], Field(fail_fast=True)] | None = None
    index: list[Any] | None = None
    data: Annotated[list[list[Any]], Field(fail_fast=True)]

    def rows(self, features: list[str]) -> list[Any]:
        """Objects, or lists in feature order if the frame has no names."""
        if self.columns is None:
            return self.data
        names = list(map(str, self.columns))
        if _is_numbering(names) and set(features).isdisjoint(names):
            return self.data
        if len(set(names)) < len(names):
            repeated = Counter(names).most_common(1)[0][0]
            raise InvalidError(
                "invalid_row", f"The column {quoted(repeated)} is there twice. Send it once."
            )
        for number, row in enumerate(self.data):
            if len(row) != len(names):
                raise InvalidError(
                    "invalid_row",
                    f"Row {number} has {len(row)} values, for {len(names)} columns. Send a value "
                    "for each.",
                )
        return [dict(zip(names, row, strict=True)) for row in self.data]


def _is_numbering(names: list[str]) -> bool:
    """pandas numbers the columns of a frame that has no names."""
    return all(name == str(at) for at, name in enumerate(names))


def read_csv(body: bytes, features: list[str], config: Config) -> SplitFrame:
    """Every record is a row, and reading stops a little past the limit.

    The protocol fixes the dialect and the header's place, so neither is detected.
    """
    check_values(config, body.count(b","))
    try:
        text = body.decode("utf-8-sig").strip("\r\n")
        records = csv.reader(io.StringIO(text, newline=""), strict=True)
        first = next(records, [])
        check_shape(config, columns=len(first))
        # In a single column, a blank line is a missing value.
        rest = filter(None, records) if len(first) > 1 else (each or [""] for each in records)
        data = list(islice(rest, config.max_predict_rows + 1))
    except (UnicodeDecodeError, csv.Error) as error:
        raise MalformedError(
            "invalid_csv", f"This is not valid CSV: {error}. Send UTF-8, separated by commas."
        ) from None
    if set(features).isdisjoint(first) and first and all(map(looks_numeric, first)):
        if not _is_numbering(first):
            return SplitFrame.model_construct(data=[first, *data])
        if len(first) < FEWEST_NUMBERED_COLUMNS:
            raise InvalidError(
                "invalid_csv", "The first line could be names or values. Start with the names."
            )
    if not data:
        raise InvalidError("empty_table", "The CSV has no rows. Send them under a line of names.")
    return SplitFrame.model_construct(columns=[*first], data=data)
