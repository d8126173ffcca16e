"""Lists, a page at a time."""

from datetime import UTC, datetime
from typing import Any, Generic, TypeVar

import sqlalchemy as sa
from pydantic import BaseModel, ConfigDict, Field

Item = TypeVar("Item")


class Page(BaseModel, Generic[Item]):
    items: list[Item]
    next: str | None = Field(description="The cursor of the next page.")


class Paging(BaseModel):
    model_config = ConfigDict(extra="forbid")

    limit: int = Field(100, ge=1, le=1000)
    cursor: str | None = Field(None, pattern=r"^[0-9]{1,18}$", description="A page's `next`.")


class RowPaging(Paging):
    limit: int = Field(1000, ge=1, le=100_000)

    def window(self, rows: int) -> tuple[int, int, str | None]:
        """Where the page starts and stops, and the next cursor."""
        start = min(int(self.cursor or 0), rows)
        stop = min(start + self.limit, rows)
        return start, stop, str(stop) if stop < rows else None


def newest_first(
    connection: sa.Connection, query: sa.Select[Any], table: sa.Table, paging: Paging
) -> tuple[list[sa.Row[Any]], str | None]:
    if paging.cursor is not None:
        query = query.where(table.c.seq < int(paging.cursor))
    rows = list(connection.execute(query.order_by(table.c.seq.desc()).limit(paging.limit + 1)))
    more = len(rows) > paging.limit
    return rows[: paging.limit], str(rows[paging.limit - 1].seq) if more else None


def moment(seconds: float) -> datetime:
    return datetime.fromtimestamp(round(seconds, 3), UTC)
