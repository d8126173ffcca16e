"""The worker's handle on one child process."""

import json
import queue
import signal
import threading
from contextlib import suppress

from app.children import end_child, resident_bytes, start_child
from app.config import Config
from app.jobs.leases import Attempt
from app.worker.messages import Exited, Message, from_line


class ChildProcess:
    def __init__(self, config: Config) -> None:
        self._process = start_child("app.worker.child")
        self._messages = queue.Queue[Message]()
        threading.Thread(target=self._listen, daemon=True).start()
        self._send(config.model_dump_json())

    @property
    def pid(self) -> int:
        return self._process.pid

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    @property
    def memory_bytes(self) -> int:
        return resident_bytes(self.pid)

    def begin(self, attempt: Attempt) -> None:
        self._send(json.dumps(vars(attempt)))

    def next_message(self, seconds: float) -> Message | None:
        """None when there is none within the time."""
        try:
            return self._messages.get(timeout=seconds)
        except queue.Empty:
            return None

    def kill(self) -> None:
        end_child(self._process)

    def _send(self, line: str) -> None:
        assert self._process.stdin is not None
        with suppress(OSError):  # a dead child is reported by `_listen`
            self._process.stdin.write(line.encode() + b"\n")
            self._process.stdin.flush()

    def _listen(self) -> None:
        assert self._process.stdout is not None
        with self._process.stdout as lines, suppress(ValueError):
            for line in lines:
                self._messages.put(from_line(line))
        self._messages.put(_exit_of(self._process.wait()))


def _exit_of(code: int) -> Exited:
    if code >= 0:
        return Exited(reason=f"Its process exited with code {code}.", was_killed=False)
    cause = f"was killed by signal {-code} ({signal.strsignal(-code)})"
    if -code == signal.SIGKILL:  # only POSIX gives a negative code
        cause += ", as happens when the machine runs out of memory"
    return Exited(reason=f"Its process {cause}.", was_killed=True)
