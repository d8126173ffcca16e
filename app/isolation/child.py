"""A reader's process. It takes pickled calls from its parent, and answers each in turn."""

import os
import pickle
import sys
import traceback
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from app.children import become_child
from app.importing import importing
from app.scratch import remove_abandoned


def _limit_memory(most_bytes: int) -> None:
    """The parent watches what is in use. This stops a leap between two of its looks."""
    with suppress(ImportError, ValueError, OSError):
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (2 * most_bytes + 2**31,) * 2)
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))


def _calls() -> Iterator[Any]:
    with suppress(EOFError):
        while True:
            yield pickle.load(sys.stdin.buffer)


def main() -> None:
    channel = become_child(when_orphaned=remove_abandoned)

    with importing():
        import app.tables.reader  # noqa: F401  (so that it is warm)
        from app.db.database import Database
        from app.db.outages import OUTAGES, unavailable
        from app.db.workspace import Workspace
        from app.errors import ServiceError

    def answer(kind: str, value: Any = None) -> None:
        pickle.dump((kind, value), channel)
        channel.flush()

    config = pickle.load(sys.stdin.buffer)
    _limit_memory(config.reader_memory_bytes)
    database = Database(config, checkpoints_at_commit=False)
    for caller, work, arguments in _calls():
        answer("begun")
        try:
            answer("returned", work(config, Workspace(database, caller), *arguments))
        except (ServiceError, OSError, MemoryError) as error:
            answer("raised", error)
        except OUTAGES as error:
            answer("raised", unavailable(error))
        except Exception:
            answer("raised", RuntimeError(traceback.format_exc()))
        database.checkpoint()
    remove_abandoned()
    os._exit(0)


if __name__ == "__main__":
    main()
