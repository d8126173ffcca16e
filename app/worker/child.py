"""The warm process in which jobs run, so that one can be killed without harm to anything else.

It reads its settings, then attempts, as JSON lines on standard input, and reports on
standard output. It is started afresh, never forked, so it shares no connection or BLAS thread.
"""

import ctypes
import json
import os
import queue
import signal
import sys
import threading
from contextlib import suppress
from typing import Any

PR_SET_PDEATHSIG = 1
NICENESS = 3


def _follow_parent(lines: "queue.Queue[str]") -> None:
    for line in sys.stdin:
        lines.put(line)
    os._exit(0)


def main() -> None:
    # Ctrl-C and service managers signal the whole group. The worker decides what happens here.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    if sys.platform == "linux":  # also works while native code holds the interpreter
        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
    with suppress(AttributeError, OSError):
        os.nice(NICENESS)  # predictions come first
    reports = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)
    lines: queue.Queue[str] = queue.Queue()
    threading.Thread(target=_follow_parent, args=(lines,), daemon=True).start()

    from app.config import Config
    from app.jobs.leases import Attempt
    from app.operations.logs import configure_logging
    from app.worker.execution import Executor

    def report(**message: Any) -> None:
        reports.write(json.dumps(message) + "\n")

    config = Config.model_validate_json(lines.get())
    configure_logging(config)
    executor = Executor(config, report)
    while True:
        executor.execute(Attempt(**json.loads(lines.get())))


if __name__ == "__main__":
    main()
