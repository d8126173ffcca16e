"""The scoring job. One part of the dataset is in memory at a time, and a long job is split."""

import math
from collections import Counter
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import polars as pl
import sqlalchemy as sa

from app.config import Config
from app.datasets import store as datasets
from app.datasets.parts import as_parquet, left_out_rows, part_name, source_part, source_parts
from app.datasets.record import Dataset
from app.db import blobs
from app.db.workspace import Workspace
from app.drift import history
from app.drift.profile import Batch, Profile
from app.drift.store import find_profile, keep_profile, new_profile
from app.jobs.findings import ErrorComparison
from app.jobs.leases import Attempt, succeed
from app.jobs.schemas import ScoringResult
from app.jobs.splitting import split, succeed_in_part
from app.jobs.task import Commit
from app.models.catalog import Served, load
from app.predictions import inputs
from app.predictions.outcome import predict
from app.predictions.tabular import added_columns, added_names
from app.scorings.evaluation import Tally
from app.scorings.plan import ScoringPlan
from app.scorings.reading import READING, Reading, in_code_page, settle_reading
from app.scorings.target import observed_values, target_reader
from app.tables.names import unique_names
from app.tables.table import slot
from app.tables.values.dates import without_zone
from engine.service_api import Interval, Progress


def run_scoring(
    attempt: Attempt, workspace: Workspace, config: Config, progress: Progress
) -> Commit:
    plan = ScoringPlan.model_validate(attempt.plan)
    dataset, served = datasets.find(workspace, plan.dataset_id), _model(workspace, plan.model_id)
    progress.report("scoring", 0)
    stored_profile = find_profile(workspace, served)
    profile = stored_profile or new_profile(workspace, served)
    if attempt.parent_id is None:
        reading = settle_reading(workspace, dataset, served, plan.target)
    else:
        with workspace.read() as connection:
            reading = Reading.model_validate_json(blobs.get(connection, attempt.parent_id, READING))
    scoring = _Scoring(
        workspace=workspace,
        plan=plan,
        dataset=dataset,
        served=served,
        reading=reading,
        profile=profile,
    )
    commit_work = (_whole_or_split if attempt.parent_id is None else _one_part)(attempt, scoring)

    def commit(connection: sa.Connection) -> None:
        commit_work(connection)
        if stored_profile is None:  # the parts, and later scorings, then find it
            keep_profile(connection, served.id, profile)

    return commit


@lru_cache(maxsize=1)
def _model(workspace: Workspace, model_id: str) -> Served:
    """The next part is likely to need it too."""
    with workspace.read() as connection:
        return load(connection, model_id)


def _whole_or_split(attempt: Attempt, scoring: "_Scoring") -> Commit:
    numbers = source_parts(scoring.dataset)
    whole = scoring.score(0) if len(numbers) == 1 else None

    def commit(connection: sa.Connection) -> None:
        if whole is None:
            split(connection, attempt, "scoring", [attempt.plan | {"part": n} for n in numbers])
        else:
            succeed(connection, attempt, **scoring.conclude(connection, attempt.job_id, [whole[1]]))
            blobs.put(connection, attempt.job_id, [(part_name(0), whole[0])])
        reading = scoring.reading.model_dump_json().encode()
        blobs.put(connection, attempt.job_id, [(READING, reading)])

    return commit


def _one_part(attempt: Attempt, scoring: "_Scoring") -> Commit:
    job_id, number = attempt.parent_id, scoring.plan.part
    assert job_id is not None
    assert number is not None
    data, tally = scoring.score(number)

    def commit(connection: sa.Connection) -> None:
        def conclude() -> dict[str, Any]:
            others = (n for n in source_parts(scoring.dataset) if n != number)
            tallies = [
                Tally.model_validate_json(blobs.get(connection, job_id, f"tally.{n}"))
                for n in others
            ]
            in_order = [*tallies[:number], tally, *tallies[number:]]
            return scoring.conclude(connection, job_id, in_order)

        succeed_in_part(connection, attempt, conclude)
        named = {part_name(number): data, f"tally.{number}": tally.model_dump_json().encode()}
        blobs.put(connection, job_id, named.items())

    return commit


@dataclass(frozen=True)
class _Scoring:
    workspace: Workspace
    plan: ScoringPlan
    dataset: Dataset
    served: Served
    reading: Reading
    profile: Profile

    @property
    def evaluated_interval(self) -> Interval:
        return self.plan.options.interval or "prediction"

    def score(self, number: int) -> tuple[bytes, Tally]:
        plan, served, notes = self.plan, self.served, self.dataset.source
        part, options = source_part(self.workspace, self.dataset, number), plan.options
        if plan.target is not None:
            options = options.model_copy(update={"interval": self.evaluated_interval})
        part = pl.DataFrame([in_code_page(cells, self.dataset, served) for cells in part])
        positions = inputs.positions_in(served, notes)
        readers = map(self.reading.applied, inputs.readers_for(served, len(positions)), positions)
        read = inputs.read_columns(served, [part[:, at] for at in positions], list(readers))
        outcome = predict(served, read, options)
        added = added_columns(outcome, plan.options)
        batch = Batch(
            x=read.x,
            gaps=read.gaps,
            predictions=outcome.prediction.values,
            exposures=read.exposures,
            flagged=len(outcome.flags),
        )
        tally = Tally(
            scored=added[0].count(),
            flags=Counter(flag["code"] for flag in outcome.flags),
            bin_counts=self.profile.count(batch).tolist(),
        )
        if plan.target is not None:
            first_row = number * self.dataset.part_rows
            rows = first_row + np.arange(part.height)
            at = notes.names.index(plan.target)
            observed = observed_values(
                served,
                part[:, at],
                self.reading.applied(target_reader(served), at),
                is_data=~np.isin(rows, left_out_rows(self.workspace, self.dataset)),
                first_row=first_row,
            )
            tally.evaluate(served, observed, outcome.prediction)
        beside = [values.alias(slot(at)) for at, values in enumerate(added, part.width)]
        return as_parquet(pl.DataFrame([*map(without_zone, part), *beside])), tally

    def conclude(
        self, connection: sa.Connection, job_id: str, tallies: list[Tally]
    ) -> dict[str, Any]:
        """Adds any evaluation to the model's history, and gives the values for the job's row."""
        total, notes, options = sum(tallies, Tally()), self.dataset.source, self.plan.options
        result = ScoringResult(
            rows=notes.rows,
            scored=total.scored,
            flags=total.flags,
            columns=unique_names([*notes.names, *added_names(self.served, options)])[0],
            evaluation=total.evaluation(self.evaluated_interval, options.level),
            warnings=notes.warnings,
            drift=self.profile.compare(np.sum([each.bin_counts for each in tallies], axis=0)),
            against_validation=self._against_validation(total),
        )
        history.record(
            connection,
            result,
            model_id=self.served.id,
            job_id=job_id,
            dataset_id=self.dataset.id,
            dataset_name=self.dataset.name,
        )
        return {"result": result.model_dump(mode="json")}

    def _against_validation(self, total: Tally) -> ErrorComparison | None:
        if self.profile.error is None or math.isnan(total.squared_deviance):
            return None
        return self.profile.error.compared(
            rows=total.rows, losses=total.deviance, squares=total.squared_deviance
        )
