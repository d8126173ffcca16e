"""Holds a request until its job ends."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from starlette.concurrency import run_in_threadpool

from app.db.database import OUTAGES
from app.jobs.schemas import Job

FIRST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS = 0.025, 0.25


class JobSignals:
    """Polling finds every ending. A signal from this process's own worker only finds it sooner."""

    def __init__(self) -> None:
        self.closing = False
        self._waiters: dict[asyncio.Event, tuple[str, asyncio.AbstractEventLoop]] = {}

    def notify(self, job_id: str) -> None:
        for event, (awaited, loop) in self._waiters.copy().items():
            if awaited == job_id:
                with suppress(RuntimeError):  # the loop has closed
                    loop.call_soon_threadsafe(event.set)

    async def wait(self, job: Job, seconds: float, look: Callable[[], Job]) -> Job:
        loop, event = asyncio.get_running_loop(), asyncio.Event()
        deadline, pause = loop.time() + seconds, FIRST_PAUSE_SECONDS
        self._waiters[event] = job.id, loop
        try:
            while not (job.ended or self.closing) and loop.time() < deadline:
                with suppress(TimeoutError):
                    await asyncio.wait_for(event.wait(), min(pause, deadline - loop.time()))
                event.clear()
                pause = min(1.5 * pause, LONGEST_PAUSE_SECONDS)
                with suppress(*OUTAGES):  # the job is accepted, whatever happens now
                    job = await run_in_threadpool(look)
        finally:
            del self._waiters[event]
        return job
