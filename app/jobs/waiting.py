"""Holds a request until its job ends."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from starlette.concurrency import run_in_threadpool
from starlette.types import Receive

from app.db.outages import OUTAGES
from app.jobs.schemas import Job

FIRST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS = 0.025, 0.25


class JobSignals:
    """Polling finds every ending. A signal from this process's own worker only finds it sooner."""

    def __init__(self) -> None:
        self.closing = False
        self._watches: dict[str, _Watch] = {}

    def notify(self, job_id: str) -> None:
        if watch := self._watches.get(job_id):
            with suppress(RuntimeError):  # the loop has closed
                watch.polling.get_loop().call_soon_threadsafe(watch.signal.set)

    async def wait(
        self, job: Job, seconds: float, look: Callable[[], Job], receive: Receive
    ) -> Job:
        """Until the job ends, time is up or the client leaves. A job's waiters share a poll."""
        if job.ended or not seconds:
            return job
        if (watch := self._watches.get(job.id)) is None:
            watch = self._watches[job.id] = _Watch(job, look, self)
        watch.waiters += 1
        leaving = asyncio.create_task(_until_gone(receive))
        try:
            await asyncio.wait(
                [watch.polling, leaving], timeout=seconds, return_when="FIRST_COMPLETED"
            )
            if watch.polling.done():
                watch.polling.result()
            return watch.job
        finally:
            leaving.cancel()
            watch.waiters -= 1
            if not watch.waiters:
                watch.polling.cancel()
                del self._watches[job.id]


class _Watch:
    def __init__(self, job: Job, look: Callable[[], Job], signals: JobSignals) -> None:
        self.job, self.waiters, self.signal = job, 0, asyncio.Event()
        self.polling = asyncio.create_task(self._poll(look, signals))

    async def _poll(self, look: Callable[[], Job], signals: JobSignals) -> None:
        pause = FIRST_PAUSE_SECONDS
        while not (self.job.ended or signals.closing):
            with suppress(TimeoutError):
                async with asyncio.timeout(pause):
                    await self.signal.wait()
            self.signal.clear()
            pause = min(1.5 * pause, LONGEST_PAUSE_SECONDS)
            with suppress(*OUTAGES):  # the job is accepted, whatever happens now
                self.job = await run_in_threadpool(look)


async def _until_gone(receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass
