"""Earlier releases, taken from the git history and run on today's dependencies."""

import io
import subprocess
import sys
import zipfile

from tests.support.data import ROOT
from tests.support.servers import give_up, program

COMMITS = {"format-1": "506cc51"}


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
    # Through the environment, so that the release's own child process runs its code too.
    start = f"import app.cli.main as m; assert m.__file__.startswith({str(folder)!r}); m.main()"
    return ["env", f"PYTHONPATH={folder}", sys.executable, "-P", "-c", start]
