"""What else holds a dataset's rows, and so keeps them when the dataset is deleted."""

import sqlalchemy as sa
from pydantic import BaseModel, Field

from app.datasets import batches
from app.db.schema import datasets, jobs, models
from app.jobs.queue import IS_WHOLE


class Holders(BaseModel):
    """The ids of the objects that hold some of a dataset's rows. Each can be deleted."""

    datasets: list[str] = Field(description="Those that share rows with it, through an append.")
    scorings: list[str] = Field(description="Jobs, whose results repeat the rows.")
    models: list[str] = Field(description="Each keeps the columns that it was fitted on.")

    @property
    def ids(self) -> list[str]:
        return [*self.datasets, *self.scorings, *self.models]


def holders_of(connection: sa.Connection, dataset_id: str) -> Holders:
    """The dataset itself may be gone."""
    relatives = batches.in_same_tree(connection, dataset_id)

    def ids(table: sa.Table, *conditions: sa.ColumnElement[bool]) -> list[str]:
        query = sa.select(table.c.id).where(*conditions).order_by(table.c.seq)
        return list(connection.scalars(query))

    return Holders(
        datasets=ids(datasets, datasets.c.id.in_(relatives), datasets.c.id != dataset_id),
        scorings=ids(jobs, is_scoring_of(relatives)),
        models=ids(models, models.c.dataset_id.in_(relatives)),
    )


def is_scoring_of(dataset_ids: list[str]) -> sa.ColumnElement[bool]:
    return sa.and_(IS_WHOLE, jobs.c.kind == "scoring", jobs.c.dataset_id.in_(dataset_ids))
