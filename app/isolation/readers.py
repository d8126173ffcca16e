"""The API's warm child processes, each within a limit on its memory and its time."""

import logging
import pickle
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import Any, Concatenate, ParamSpec, TypeVar

from app.callers import Caller
from app.children import end_child, resident_bytes, start_child
from app.config import MIB, Config
from app.db.workspace import Workspace
from app.errors import (
    ContainerTooSmallError,
    InvalidError,
    ServiceError,
    TooLargeError,
    UnavailableError,
)
from app.scratch import remove_abandoned
from engine.service_api import free_memory, memory_limit

Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")

# How often a reader's memory is looked at. Parsing can take some 30 MiB more in this time.
WATCH_SECONDS = 0.02
# Far past what the largest file allowed takes, so that only a parser in a loop reaches it.
MOST_SECONDS = 900
# As many as uploads run at once. Each spares a request a start of a second or two.
KEPT_IDLE = 2
# A reader that a large file left this big is replaced, to give the memory back.
BLOATED_BYTES = 450 * MIB
# A reader is stopped when less than this share of the container is free. The kernel would stop
# it a moment later, and under Kubernetes the whole container with it.
RESERVED_SHARE = 0.1
_OUT_OF_MEMORY = (-9, -signal.SIGABRT)  # by the kernel, and by Rust's allocator

log = logging.getLogger(__name__)


class Readers:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._idle: list[_Reader] = []
        self._busy: set[_Reader] = set()
        self._lock = threading.Lock()

    def run(
        self,
        caller: Caller,
        work: Callable[Concatenate[Config, Workspace, Arguments], Result],
        *args: Arguments.args,
        **_: Arguments.kwargs,
    ) -> Result:
        """`work` is a function of a module, which the child imports and runs for the caller."""
        reader = self._take()
        self._busy.add(reader)
        try:
            result: Result = reader.call(caller, work, args)
            return result
        finally:
            self._busy.discard(reader)
            self._put_back(reader)

    def warm_up(self) -> None:
        """While a large file is still arriving."""
        self._put_back(self._take())

    def close(self) -> None:
        for reader in list(self._busy):
            reader.process.kill()  # the thread that waits for it does the rest
        while self._idle:
            self._idle.pop().end()

    def _take(self) -> "_Reader":
        with self._lock:
            while self._idle:
                if (reader := self._idle.pop()).process.poll() is None:
                    return reader
                reader.end()
        return _Reader(self._config)

    def _put_back(self, reader: "_Reader") -> None:
        alive = reader.process.poll() is None
        bloated = resident_bytes(reader.process.pid) > BLOATED_BYTES
        with self._lock:
            if alive and not bloated and len(self._idle) < KEPT_IDLE:
                return self._idle.append(reader)
            if bloated and not self._idle:  # only its end gives the memory back
                self._idle.append(_Reader(self._config))
        reader.end()
        return remove_abandoned()


class _Reader:
    def __init__(self, config: Config) -> None:
        self.config = config
        self.process = start_child("app.isolation.child")
        self._container_bytes = memory_limit()
        self._begun = False
        self._send(config)

    def call(self, caller: Caller, work: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        answer = Future[tuple[str, Any]]()
        deadline = time.monotonic() + MOST_SECONDS
        self._begun = False
        listener = threading.Thread(
            target=self._exchange, args=(caller, work, arguments, answer), daemon=True
        )
        listener.start()
        while not wait([answer], WATCH_SECONDS).done:
            if breach := self._breach(deadline):
                self.process.kill()
                self.process.wait()
                listener.join()
                raise breach
        kind, value = answer.result()
        if kind == "returned":
            return value
        if kind == "raised":
            raise self._too_large() if isinstance(value, MemoryError) else value
        code = self.process.wait()
        if not self._begun:
            raise RuntimeError(f"The reader's process could not start; it exited with code {code}.")
        log.warning("a reader crashed", extra={"exit_code": code})
        raise self._too_large() if code in _OUT_OF_MEMORY else _unreadable("made the reader crash")

    def _breach(self, deadline: float) -> ServiceError | None:
        """The reason to stop this reader now, if there is one."""
        used = resident_bytes(self.process.pid)
        if used > self.config.reader_memory_bytes:
            return self._too_large()
        container = self._container_bytes
        if container is not None and free_memory() < RESERVED_SHARE * container:
            return _container_is_full(container, used)
        return _unreadable("took too long") if time.monotonic() > deadline else None

    def end(self) -> None:
        end_child(self.process)
        assert self.process.stdout is not None
        self.process.stdout.close()

    def _send(self, message: Any) -> None:
        assert self.process.stdin is not None
        with suppress(OSError):  # a dead child shows when its answer is read
            self.process.stdin.write(pickle.dumps(message))
            self.process.stdin.flush()

    def _exchange(
        self,
        caller: Caller,
        work: Callable[..., Any],
        arguments: tuple[Any, ...],
        answer: "Future[tuple[str, Any]]",
    ) -> None:
        assert self.process.stdout is not None
        try:
            self._send((caller, work, arguments))
            self._begun = bool(pickle.load(self.process.stdout))
            answer.set_result(pickle.load(self.process.stdout))
        except (EOFError, pickle.UnpicklingError):
            answer.set_result(("crashed", None))
        except Exception as error:
            self.process.kill()
            self.process.wait()
            answer.set_result(("raised", error))

    def _too_large(self) -> ServiceError:
        limit, what = self.config.reader_memory_bytes, "The memory that reading this file takes"
        return TooLargeError(what, limit, "reader_memory_bytes", "Send a smaller file")


def _container_is_full(container_bytes: int, reader_bytes: int) -> ServiceError:
    if reader_bytes > container_bytes / 2:  # the file is the cause, so waiting would not help
        return ContainerTooSmallError(
            "too_large",
            f"Reading this file would fill the container's {container_bytes / MIB:,.0f} MiB of "
            "memory. Send a smaller file, or raise the container's limit.",
        )
    return UnavailableError(
        "busy",
        "The server's container has no memory free for reading this file. Try again shortly, or "
        "raise the container's limit.",
    )


def _unreadable(what: str) -> ServiceError:
    return InvalidError("unreadable_file", f"This file {what}. Save it again, and send that.")
