"""The worker's handle on one child process."""

import json
import queue
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from typing import Any

import psutil

from app.config import Config
from app.jobs.leases import Attempt


class ChildProcess:
    def __init__(self, config: Config) -> None:
        # -P keeps a folder named `app` in the working directory from shadowing ours.
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "app.worker.child"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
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
        with suppress(psutil.Error):
            return int(psutil.Process(self.pid).memory_info().rss)
        return 0

    def begin(self, attempt: Attempt) -> None:
        self._send(json.dumps(vars(attempt)))

    def next_report(self, seconds: float) -> dict[str, Any]:
        """Empty when there is none within the time."""
        try:
            return self._reports.get(timeout=seconds)
        except queue.Empty:
            return {}

    def kill(self) -> None:
        self._process.kill()
        self._process.wait()
        with suppress(OSError):
            assert self._process.stdin is not None
            self._process.stdin.close()

    def _send(self, line: str) -> None:
        assert self._process.stdin is not None
        with suppress(OSError):  # a dead child is reported by `_listen`
            self._process.stdin.write(line + "\n")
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
        self._reports.put({"outcome": "retry", "error": error})
