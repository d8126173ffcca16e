"""What a kind of job provides: the work, and then the writing of its result."""

from collections.abc import Callable
from typing import TypeAlias

import sqlalchemy as sa

from app.config import Config
from app.db.workspace import Workspace
from app.jobs.leases import Attempt
from engine import Budget
from engine.service_api import Progress

Commit: TypeAlias = Callable[[sa.Connection], None]
"""Stores the result and ends the attempt, in one transaction. It may be called again."""

Task: TypeAlias = Callable[[Attempt, Workspace, Config, Progress], Commit]


def budget_of(config: Config) -> Budget:
    return Budget(config.job_memory_bytes, config.job_seconds)
