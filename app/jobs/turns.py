"""Which waiting job is next. Workspaces take turns, and each one's jobs go in their order."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from app.db.database import Now, upsert
from app.db.schema import REVISION, jobs, workspace_turns
from app.jobs.schemas import Lane

# A later release's plan may hold what we cannot read.
_CAN_START = sa.and_(jobs.c.status == "queued", jobs.c.revision <= REVISION)
_NEVER = 0.0  # so a workspace that has had no turn is first


@dataclass(frozen=True)
class _Line:
    """One workspace's waiting jobs in one lane."""

    workspace: str
    lane: Lane
    first_seq: int


def is_waiting(connection: sa.Connection, lanes: Sequence[Lane]) -> bool:
    query = sa.select(jobs.c.id).where(_CAN_START, jobs.c.lane.in_(lanes)).limit(1)
    return connection.scalar(query) is not None


def take_turn(connection: sa.Connection, lanes: Sequence[Lane]) -> sa.Row[Any] | None:
    """The next job's row, locked. Its workspace goes to the back of that lane."""
    for line in _lines_in_turn(connection, lanes):
        in_line = sa.and_(jobs.c.workspace == line.workspace, jobs.c.lane == line.lane)
        first = sa.select(jobs).where(_CAN_START, in_line, jobs.c.seq >= line.first_seq)
        first = first.order_by(jobs.c.seq).limit(1).with_for_update(skip_locked=True)
        if (job := connection.execute(first).first()) is not None:  # or another worker has it
            _note_turn(connection, line)
            return job
    return None


def _lines_in_turn(connection: sa.Connection, lanes: Sequence[Lane]) -> list[_Line]:
    """Each lane offers the workspace that it has kept waiting longest. The rest follow."""
    keys = (jobs.c.workspace, jobs.c.lane)
    query = sa.select(*keys, sa.func.min(jobs.c.seq)).where(_CAN_START, jobs.c.lane.in_(lanes))
    lines = [_Line(*row) for row in connection.execute(query.group_by(*keys))]
    of_those_waiting = workspace_turns.c.workspace.in_({line.workspace for line in lines})
    turns = {
        (row.workspace, row.lane): row.taken_at
        for row in connection.execute(sa.select(workspace_turns).where(of_those_waiting))
    }

    def within_its_lane(line: _Line) -> tuple[float, int]:
        return turns.get((line.workspace, line.lane), _NEVER), line.first_seq

    def between_lanes(line: _Line) -> tuple[float, int]:
        # By age alone, one team's backlog in one lane would hold up all others in the other.
        return max(turns.get((line.workspace, lane), _NEVER) for lane in lanes), line.first_seq

    lines.sort(key=within_its_lane)
    offered: dict[Lane, _Line] = {}
    for line in lines:
        offered.setdefault(line.lane, line)
    others = [line for line in lines if line is not offered[line.lane]]
    return [*sorted(offered.values(), key=between_lanes), *others]


def _note_turn(connection: sa.Connection, line: _Line) -> None:
    turn = upsert(connection, workspace_turns).values(
        workspace=line.workspace, lane=line.lane, taken_at=Now()
    )
    connection.execute(
        turn.on_conflict_do_update(index_elements=["workspace", "lane"], set_={"taken_at": Now()})
    )
