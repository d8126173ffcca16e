"""The warm process in which jobs run, so that one can be killed without harm to anything else.

It reads its settings, then attempts, as JSON lines on standard input. It reports on standard
output, in the messages of `app.worker.messages`.
"""

import ctypes
import json
import os
import signal
import sys

from app.children import become_child
from app.importing import importing
from app.worker.messages import CannotStart, Message, Ready, as_line

PR_SET_PDEATHSIG = 1


def main() -> None:
    if sys.platform == "linux":  # also works while native code holds the interpreter
        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
    channel = become_child()

    def report(message: Message) -> None:
        channel.write(as_line(message))
        channel.flush()

    try:
        with importing():
            from app.config import Config
            from app.jobs.leases import Attempt
            from app.operations.logs import configure_logging
            from app.worker.execution import Executor

        config = Config.model_validate_json(sys.stdin.readline())
        configure_logging(config)
        executor = Executor(config, report)
    except Exception as error:
        return report(CannotStart(reason=f"{type(error).__name__}: {error}"))
    report(Ready())
    for line in sys.stdin:
        executor.execute(Attempt(**json.loads(line)))
    os._exit(0)


if __name__ == "__main__":
    main()
