"""The pages of fields and of codes list exactly what the source has."""

import json
import re

import pytest

from app.fits.like import FitRequest
from tests.support.codes import OF_THE_FRAMEWORK, Code, codes_in, source_files
from tests.support.data import ROOT

KINDS = {"Errors": "error", "Warnings": "warning", "Flags": "flag"}


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def rows_of(text):
    """The cells of each table row that starts with a name in backticks."""
    rows = [line.strip("| ").split(" | ") for line in re.findall(r"^\| `.*", text, re.M)]
    return [[name.strip("`"), *cells] for name, *cells in rows]


def request_fields():
    """The JSON Schema of each field by its dotted name, with the values that it allows."""
    document = FitRequest.model_json_schema()

    def parts(schema):
        if "$ref" in schema:
            schema = document["$defs"][schema["$ref"].rpartition("/")[2]]
        yield schema
        inner = [*schema.get("anyOf", ()), schema.get("items"), schema.get("additionalProperties")]
        for each in inner:
            if isinstance(each, dict):
                yield from parts(each)

    def fields(schema, prefix):
        for part in parts(schema):
            for name, field in part.get("properties", {}).items():
                values = {value for each in parts(field) for value in each.get("enum", ())}
                yield prefix + name, field | {"values": values}
                yield from fields(field, f"{prefix}{name}.")

    return dict(fields(document, ""))


def documented_codes():
    found = set()
    for section in page("codes.md").split("\n## ")[1:]:
        kind = KINDS[section.partition("\n")[0]]
        for name, *cells in rows_of(section):
            assert len(cells) == (2 if kind == "warning" else 3), f"{name} lacks a cell"
            statuses = cells[0].split(", ") if kind == "error" else [None]
            found |= {Code(kind, name, status) for status in statuses}
    return found


@pytest.fixture(scope="module")
def few_files():
    """Enough of the source to define the errors. All of it takes seconds to search."""
    needed = ("app/errors.py", "engine/errors.py", "app/web/problems.py")
    return {path: text for path, text in source_files().items() if path in needed}


def test_every_field_of_a_fit_is_listed_once():
    listed = [name for name, *_ in rows_of(page("fit-fields.md"))]
    assert sorted(listed) == sorted(request_fields())


def test_a_field_has_its_values_and_its_default():
    fields = request_fields()
    for name, kind, default, _meaning in rows_of(page("fit-fields.md")):
        field = fields[name]
        if field["values"]:
            assert set(re.findall("`(.*?)`", kind)) == field["values"], name
        if field.get("default") is not None:
            assert default.strip("`") == json.dumps(field["default"]).strip('"'), name


@pytest.mark.slow
def test_every_code_is_listed_with_its_status():
    assert documented_codes() == codes_in(source_files())


def test_the_framework_has_the_codes_that_are_listed_for_it(api):
    problems = [api.get("/no-such-route").json(), api.delete("/health").json()]
    found = {Code("error", problem["code"], str(problem["status"])) for problem in problems}
    assert found == OF_THE_FRAMEWORK


NEW_CODES = """
class GoneError(NotFoundError):
    def __init__(self):
        super().__init__("new_in_a_class", "")

def _refuse(what):
    raise ConflictError(f"new_{what}", "")

_refuse("by_a_helper")
DataError(code="new_by_keyword", message="")
Notice("new_this" if 1 else "new_that", "")
Ended(code="new_of_a_job")
flag = {"row": 0, "code": "new_flag"}
"""


def test_a_new_code_is_found_however_it_is_made(few_files):
    assert codes_in(few_files | {"app/new.py": NEW_CODES}) - codes_in(few_files) == {
        Code("error", "new_in_a_class", "404"),
        Code("error", "new_by_a_helper", "409"),
        Code("error", "new_by_keyword", "422"),
        Code("error", "new_of_a_job", "job"),
        Code("warning", "new_this"),
        Code("warning", "new_that"),
        Code("flag", "new_flag"),
    }


@pytest.mark.parametrize(
    "statement",
    [
        "Notice(CODES[0], '')",
        "InvalidError(A_CONSTANT, '')",
        "from engine.errors import Notice as Remark",
        "replace(notice, code='new')",
        "class Remark:\n    code: str",
        "HTTPException(410)",
    ],
)
def test_a_code_that_cannot_be_followed_fails(few_files, statement):
    with pytest.raises(AssertionError, match=r"app/new\.py:1"):
        codes_in(few_files | {"app/new.py": statement})
