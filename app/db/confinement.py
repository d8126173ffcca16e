"""The one place that keeps workspaces apart.

A statement is rewritten on its way to the database. Wherever it reads, changes or deletes rows of
a table that has the column `workspace`, it gets the condition that they are this workspace's.
What it inserts gets this workspace. A statement that cannot be rewritten so is refused.
"""

from typing import Any

import sqlalchemy as sa
from sqlalchemy.sql import visitors

from app.db.schema import metadata

_SOURCE_TYPES = (sa.TableClause, sa.AliasedReturnsRows, sa.Join)


class UnconfinableError(Exception):
    """A fault of ours: a statement was written in a form whose rows cannot be limited."""


def confined(statement: Any, workspace: str) -> Any:
    """The statement, for the rows of one workspace. So are all the queries within it."""
    parts = list(visitors.iterate(statement))
    if any(isinstance(part, sa.TextClause) for part in parts):
        raise UnconfinableError("Build the statement from `app.db.schema`, not from text.")
    has_inner = any(_is_statement(part) and part is not statement for part in parts)
    if isinstance(statement, sa.Insert) and _owned_tables(statement.table):
        statement = statement.values(workspace=workspace)
    if has_inner:
        statement = _with_inner_confined(statement, workspace)
    if isinstance(statement, sa.CompoundSelect | sa.Insert):  # only its inner queries read rows
        return statement
    if not _is_statement(statement):
        raise UnconfinableError(f"{type(statement).__name__} cannot be kept to a workspace.")

    # Most statements mention one table and no more. Working out the sources of the others takes
    # several times as long as running them.
    mentioned = _mentioned_sources(parts)
    is_simple = len(mentioned) == 1 and not has_inner
    for source in mentioned if is_simple else _sources(statement):
        for table in _owned_tables(source):
            statement = statement.where(table.c.workspace == workspace)
    return statement


def _is_statement(part: Any) -> bool:
    return isinstance(part, sa.Select | sa.UpdateBase)


def _with_inner_confined(statement: Any, workspace: str) -> Any:
    def replacement(element: Any, **_: Any) -> Any:
        is_inner = _is_statement(element) and element is not statement
        return confined(element, workspace) if is_inner else None

    return visitors.replacement_traverse(statement, {}, replacement)


def _mentioned_sources(parts: list[Any]) -> set[Any]:
    """Every table, alias, join and subquery among the parts, or behind one of their columns."""
    sources = {part.table for part in parts if isinstance(part, sa.ColumnClause)} - {None}
    return sources | {part for part in parts if isinstance(part, _SOURCE_TYPES)}


def _sources(statement: Any) -> list[Any]:
    """Those whose rows the statement itself goes through, and not just a query within it."""
    if isinstance(statement, sa.Select):
        return list(statement.get_final_froms())
    # The condition of an update or a deletion may bring in other tables.
    same_rows = sa.select(statement.table)
    if statement.whereclause is not None:
        same_rows = same_rows.where(statement.whereclause)
    return list(same_rows.get_final_froms())


def _owned_tables(source: Any) -> list[Any]:
    """The tables in it that belong to workspaces, each under the name that the statement uses."""
    if isinstance(source, sa.Join):
        if source.isouter or source.full:  # the condition would drop the rows without a match
            raise UnconfinableError("Use a subquery in place of an outer join.")
        return [*_owned_tables(source.left), *_owned_tables(source.right)]
    if isinstance(source, sa.Subquery | sa.CTE):  # confined as an inner query
        return []
    table = source.element if isinstance(source, sa.Alias) else source
    if not (isinstance(table, sa.Table) and table.metadata is metadata):
        raise UnconfinableError("Take the statement's tables from `app.db.schema`.")
    return [source] if "workspace" in table.c else []
