"""Earlier releases, taken from the git history and run on today's dependencies."""

import io
import shutil
import subprocess
import sys
import textwrap
import zipfile

import pytest

from app.db.schema import REVISION
from tests.support.data import ROOT
from tests.support.servers import give_up, program

COMMITS = {"format-1": "506cc51", "format-2": "5c03e68", "format-3": "566ec7f"}
*_, LAST_RELEASE = COMMITS


def assert_holds(found, stored, place):
    """All that was there is still there. New fields may stand beside it."""
    if isinstance(stored, dict):
        for key, value in stored.items():
            assert_holds(found[key], value, f"{place}.{key}")
    elif isinstance(stored, list):
        for at, pair in enumerate(zip(found, stored, strict=True)):
            assert_holds(*pair, f"{place}[{at}]")
    else:
        assert found == (pytest.approx(stored, rel=1e-7) if type(stored) is float else stored), (
            place
        )


def surface(document):
    """Every route, parameter, field and allowed value, by where it is reached."""

    def fields(schema, place):
        if "$ref" in schema:
            schema = document["components"]["schemas"][schema["$ref"].rpartition("/")[2]]
        yield place
        yield from (f"{place}={value}" for value in schema.get("enum", ()))
        for name, member in schema.get("properties", {}).items():
            yield from fields(member, f"{place}.{name}")
        for inner in [
            *schema.get("anyOf", ()),
            schema.get("items"),
            schema.get("additionalProperties"),
        ]:
            if isinstance(inner, dict):
                yield from fields(inner, place)

    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            for parameter in operation.get("parameters", ()):
                yield from fields(parameter["schema"], f"{method} {path} ?{parameter['name']}")
            bodies = operation["responses"] | {"request": operation.get("requestBody", {})}
            for status, body in bodies.items():
                yield f"{method} {path} {status}"
                for media_type, content in body.get("content", {}).items():
                    yield from fields(
                        content.get("schema", {}), f"{method} {path} {status} {media_type}"
                    )


def check_out(commit, folder):
    archive = subprocess.run(
        [program("git"), "-C", ROOT, "archive", "--format=zip", commit], capture_output=True
    )
    if archive.returncode:
        give_up(f"the git history lacks the release {commit}")
    with zipfile.ZipFile(io.BytesIO(archive.stdout)) as files:
        files.extractall(folder)


def released_command(commit, folder):
    """The command that stands for `ibr` at that commit."""
    check_out(commit, folder)
    return _command_in(folder)


def future_command(folder, *, is_additive):
    """The command of a next release: today's code, with one more migration."""
    for package in ("app", "migrations"):
        shutil.copytree(ROOT / package, folder / package)
    following = f"{int(REVISION) + 1:04}"
    schema = folder / "app/db/schema.py"
    schema.write_text(
        schema.read_text().replace(f'REVISION = "{REVISION}"', f'REVISION = "{following}"')
    )
    compatibility = (following, REVISION if is_additive else following)
    (folder / f"migrations/versions/{following}_next.py").write_text(
        textwrap.dedent(f"""
            import sqlalchemy as sa
            from alembic import op

            revision, down_revision = "{following}", "{REVISION}"

            def upgrade():
                for table in ("models", "jobs", "datasets"):
                    op.add_column(table, sa.Column("remark", sa.Text))
                op.execute("INSERT INTO ibr_schema_compatibility VALUES {compatibility}")
        """)
    )
    return _command_in(folder)


def _command_in(folder):
    # Through the environment, so that the release's own child process runs its code too.
    start = f"import app.cli.main as m; assert m.__file__.startswith({str(folder)!r}); m.main()"
    return ["env", f"PYTHONPATH={folder}", sys.executable, "-P", "-c", start]
