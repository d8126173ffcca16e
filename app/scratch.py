"""Temporary folders, and the removal of those that a killed process left behind."""

import os
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

PREFIX = "ibr-scratch-"
LOCKED = ".locked"  # the name's end, once its process holds a lock on the folder
ABANDONED_SECONDS = 6 * 3600  # for a folder with no lock to tell by


@contextmanager
def scratch_folder() -> Iterator[Path]:
    folder = Path(tempfile.mkdtemp(prefix=PREFIX))
    with ExitStack() as stack:
        try:
            if sys.platform != "win32":
                with suppress(OSError):  # a file system without locks
                    stack.enter_context(_lock(folder))
                    folder = folder.rename(f"{folder}{LOCKED}")
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def _lock(folder: Path) -> Iterator[None]:
    """The system lifts it when the process ends, however that happens."""
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY | os.O_NOFOLLOW | os.O_DIRECTORY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield
    finally:
        os.close(descriptor)


def remove_abandoned() -> None:
    for folder in Path(tempfile.gettempdir()).glob(f"{PREFIX}*"):
        with suppress(OSError):
            if folder.suffix == LOCKED:
                with _lock(folder):
                    shutil.rmtree(folder)
            elif time.time() - os.lstat(folder).st_mtime > ABANDONED_SECONDS:
                shutil.rmtree(folder)
