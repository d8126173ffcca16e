"""What an API process offers a route, for one caller."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from app.config import Config
from app.db.workspace import Workspace

Part = TypeVar("Part")


@dataclass(frozen=True)
class Services:
    """A feature finds its own state by type, as `services[Catalog]`, so the kit imports none."""

    config: Config
    workspace: Workspace  # all of the database that this caller may see
    refresh: Callable[[], None]  # catches up with changes to models, aliases and keys
    parts: dict[type, Any]
    job_listeners: list[Callable[[str], object]]

    def __getitem__(self, kind: type[Part]) -> Part:
        part: Part = self.parts[kind]
        return part

    def announce_job(self, job_id: str) -> None:
        for listener in self.job_listeners:
            listener(job_id)
