"""What one API process offers its routes."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from app.config import Config
from app.db.database import Database

Part = TypeVar("Part")


@dataclass(frozen=True)
class Services:
    """A feature finds its own state by type, as `services[Catalog]`, so the kit imports none."""

    config: Config
    database: Database
    refresh: Callable[[], None]  # catches up with changes to models, aliases and keys
    parts: dict[type, Any]
    job_listeners: list[Callable[[str], object]] = field(default_factory=list)

    def __getitem__(self, kind: type[Part]) -> Part:
        part: Part = self.parts[kind]
        return part

    def announce_job(self, job_id: str) -> None:
        for listener in self.job_listeners:
            listener(job_id)
