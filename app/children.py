"""Child processes: how one is started, and how it ends with its parent."""

import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO

import psutil

NICENESS = 3
WATCH_SECONDS = 0.2


def start_child(module: str) -> "subprocess.Popen[bytes]":
    """Started afresh, never forked, so that it shares no connection or BLAS thread."""
    # -P keeps a folder named `app` in the working directory from shadowing ours.
    command = [sys.executable, "-P", "-m", module]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)


def resident_bytes(pid: int) -> int:
    with suppress(psutil.Error):
        return int(psutil.Process(pid).memory_info().rss)
    return 0


def end_child(process: "subprocess.Popen[bytes]") -> None:
    process.kill()
    process.wait()
    with suppress(OSError):
        assert process.stdin is not None
        process.stdin.close()


def become_child(when_orphaned: Callable[[], None] = lambda: None) -> IO[bytes]:
    """Gives the channel to the parent. Whatever else is printed goes to the log."""
    # Ctrl-C and service managers signal the whole group. The parent decides what happens here.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    with suppress(AttributeError, OSError):
        os.nice(NICENESS)  # predictions come first
    with suppress(OSError):  # and when memory runs out, Linux should end this process
        Path("/proc/self/oom_score_adj").write_text("1000")
    channel = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    parent = psutil.Process(os.getppid())

    # Not by reading standard input: on Windows, a thread blocked there hangs NumPy's import.
    def follow_parent() -> None:
        while os.getppid() == parent.pid and parent.is_running():
            time.sleep(WATCH_SECONDS)
        when_orphaned()
        os._exit(0)

    threading.Thread(target=follow_parent, daemon=True).start()
    return channel
