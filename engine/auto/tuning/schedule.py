"""How many steps a tuning takes, and how far each of them goes.

A *rate* is about how far one step moves a parameter. A higher rate arrives sooner, and less
precisely. All the figures here were found by trial.
"""

from dataclasses import dataclass, replace

import numpy as np

from engine.inputs.sample import Sample
from engine.numerics.arrays import Floats


@dataclass(frozen=True, kw_only=True)
class Schedule:
    # The first look's steps are few, since they need only tell the scales of the target apart.
    # The shared ones are taken once, and every candidate scale goes on from there. The candidates
    # then differ by their scale, and less by the luck of their steps.
    shared_steps: int
    own_steps: int
    first_rate: float

    # The later descent takes a step for so many rows, since more rows have more to teach.
    rows_per_later_step: int
    least_later_steps: int  # which even a small table needs, to settle
    most_later_steps: int  # which bounds the time on a large table, at some cost in accuracy
    later_rate: float

    # A small table is tuned several times over, for its validation, so its blocks are cheaper.
    # With 192, the final fit misjudges the noise that gaps add, and covers two points less.
    small_block_rows: int = 256

    @classmethod
    def of(cls, sample: Sample, *, only_validates: bool, is_linked: bool) -> "Schedule":
        if sample.scheme != "rows":
            return WITH_GROUPS_OR_TIME
        if only_validates:
            return FOR_VALIDATION
        return WITH_LINK if is_linked else USUAL

    def first_rates(self, steps: int) -> Floats:
        return np.full(steps, self.first_rate)

    def later_rates(self, rows: int) -> Floats:
        """Level for half of the steps, and then falling, so that the last blocks average out."""
        wanted = rows // self.rows_per_later_step
        steps = int(np.clip(wanted, self.least_later_steps, self.most_later_steps))
        return self.later_rate * np.minimum(np.linspace(2, 0, steps, endpoint=False), 1)


USUAL = Schedule(
    shared_steps=12,
    own_steps=6,  # with 3, one seed in ten chose a scale that cost a skewed table 5%
    first_rate=0.28,
    rows_per_later_step=50,
    least_later_steps=32,
    most_later_steps=80,
    later_rate=0.2,
)
# A row of yes or no tells less than a number does, so a large table needs more steps.
WITH_LINK = replace(USUAL, most_later_steps=130)
# A small table's folds have three tunings of their own, which would take most of its time. With
# half the later steps and smaller blocks, their error is about 1% higher.
FOR_VALIDATION = replace(
    USUAL,
    own_steps=3,
    least_later_steps=16,
    most_later_steps=16,
    later_rate=0.25,
    small_block_rows=192,
)
# Here tuning must also tell the features from what groups or times share, which takes more and
# shorter steps. The folds get as many as the final fit, because their few errors set the intervals.
WITH_GROUPS_OR_TIME = Schedule(
    shared_steps=18,
    own_steps=6,
    first_rate=0.2,
    rows_per_later_step=28,
    least_later_steps=40,
    most_later_steps=80,
    later_rate=0.15,
)
