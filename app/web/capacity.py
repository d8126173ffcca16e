"""Work off the event loop. Each kind has threads of its own, so that none can starve another."""

import asyncio
import contextvars
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, ParamSpec, TypeVar

from app.errors import UnavailableError

Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")


class Capacity:
    def __init__(self, what: str, slots: int, wait_seconds: float) -> None:
        self._what, self._wait_seconds = what, wait_seconds
        self._slots, self._threads = asyncio.Semaphore(slots), ThreadPoolExecutor(slots)
        self._shared: dict[Hashable, asyncio.Task[Any]] = {}

    async def run(
        self, work: Callable[Arguments, Result], *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Result:
        try:
            async with asyncio.timeout(self._wait_seconds):
                await self._slots.acquire()
        except TimeoutError:
            raise self._busy() from None
        try:
            context, loop = contextvars.copy_context(), asyncio.get_running_loop()
            return await loop.run_in_executor(
                self._threads, lambda: context.run(work, *args, **kwargs)
            )
        finally:
            self._slots.release()

    async def share(self, key: Hashable, work: Callable[[], Result]) -> Result:
        """Equal requests wait for one run, which goes on if they give up."""

        def forget(ended: asyncio.Task[Any]) -> None:
            del self._shared[key]
            with suppress(asyncio.CancelledError):
                ended.exception()  # which nobody may be waiting for

        if (task := self._shared.get(key)) is None:
            task = self._shared[key] = asyncio.create_task(self.run(work))
            task.add_done_callback(forget)
        if not (await asyncio.wait([task], timeout=2 * self._wait_seconds))[0]:
            raise self._busy()
        result: Result = task.result()
        return result

    def _busy(self) -> UnavailableError:
        return UnavailableError("busy", f"The server is busy with {self._what}. Try again shortly.")


PREDICTIONS = Capacity("predictions", 4, wait_seconds=30)
LARGE_REQUESTS = Capacity("large requests", 2, wait_seconds=120)
UPLOADS = Capacity("uploads", 2, wait_seconds=600)
DOWNLOADS = Capacity("downloads", 2, wait_seconds=120)
ANALYSES = Capacity("plots and explanations", 2, wait_seconds=10)
