"""What the AUC needs of a part's rows, at a bounded size."""

from typing import Self

import numpy as np
from pydantic import BaseModel

from engine.service_api import Floats, auc

# Up to so many different predictions in a part, the AUC is exact. Beyond, neighbours are pooled
# into this many groups, which moves it by about one part in this many at most.
MOST_SCORES = 10_000


class Ranking(BaseModel):
    """For each score, how many rows have it and how many of them are a yes."""

    scores: list[float] = []
    rows: list[int] = []
    yeses: list[float] = []

    @classmethod
    def of(cls, shares: Floats, scores: Floats) -> Self:
        distinct, groups = np.unique(scores, return_inverse=True)
        if len(distinct) > MOST_SCORES:
            groups = groups * MOST_SCORES // len(distinct)
            distinct = np.bincount(groups, scores) / np.bincount(groups)
        return cls(
            scores=distinct.tolist(),
            rows=np.bincount(groups).tolist(),
            yeses=np.bincount(groups, shares).tolist(),
        )

    def __add__(self, other: Self) -> Self:
        joined = {name: values + getattr(other, name) for name, values in self}
        return self.model_copy(update=joined)

    def auc(self) -> float | None:
        rows = np.array(self.rows, dtype=float)
        return auc(y=np.array(self.yeses) / rows, scores=np.array(self.scores), weights=rows)
