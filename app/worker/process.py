"""The worker's handle on one child process."""

import json
import queue
import signal
import threading
from contextlib import suppress
from typing import Any

from app.children import end_child, resident_bytes, start_child
from app.config import Config
from app.jobs.leases import Attempt


class ChildProcess:
    def __init__(self, config: Config) -> None:
        self._process = start_child("app.worker.child")
        self._reports: queue.Queue[dict[str, Any]] = queue.Queue()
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

    def next_report(self, seconds: float) -> dict[str, Any]:
        """Empty when there is none within the time."""
        try:
            return self._reports.get(timeout=seconds)
        except queue.Empty:
            return {}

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
                self._reports.put(json.loads(line))
        code = self._process.wait()
        cause = f"exited with code {code}"
        if code < 0:
            cause = f"was killed by signal {-code} ({signal.strsignal(-code)})"
        hint = ", as happens when the machine runs out of memory" if code == -9 else ""
        error = {"code": "worker_crashed", "detail": f"Its process {cause}{hint}."}
        self._reports.put(
            {"outcome": "retry", "error": error, "signal": -code if code < 0 else None}
        )
