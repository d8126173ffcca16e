import pytest

from app.config import Config
from app.errors import ServiceError
from app.tables.reader import read_table
from app.tables.table import ReadOptions


class Reading:
    """A table in the plain terms that tests compare."""

    def __init__(self, table):
        names = [column.name for column in table.columns]
        self.values = {n: cells.to_list() for n, cells in zip(names, table.frame, strict=True)}
        self.types = {column.name: column.type for column in table.columns}
        self.roles = {column.name: column.role for column in table.columns if column.role}
        self.warnings = {warning.code: warning.message for warning in table.warnings}
        self.questions = {question.column: question for question in table.questions}
        self.format = table.format


@pytest.fixture(scope="session")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "upload"

    def read(content, limits=None, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        with read_table(path, ReadOptions(**options), Config(**(limits or {}))) as table:
            return Reading(table)

    return read


@pytest.fixture(scope="session")
def refusal(read):
    def refusal(content, limits=None, **options):
        with pytest.raises(ServiceError) as caught:
            read(content, limits, **options)
        return caught.value

    return refusal


@pytest.fixture(scope="session")
def answered(read):
    def answered(content, label, name="x"):
        """The column's values, once its question has been given this answer."""
        choices = {each.label: each.overrides for each in read(content).questions[name].choices}
        table = read(content, **choices[label])
        assert not table.questions
        return table.values[name]

    return answered
