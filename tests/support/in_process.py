"""The service inside the test's own process, for tests whose point is not processes or sockets."""

import threading
from contextlib import ExitStack, closing

from starlette.testclient import TestClient

from app.config import Config
from app.db.migrate import open_database
from app.jobs import leases
from app.jobs.schemas import LANES, JobError
from app.server.application import create_application
from app.server.state import ServerState
from app.worker.execution import Executor
from app.worker.messages import Outcome
from tests.support.processes import Calls

LEASE_SECONDS = 3600


class LocalApi(Calls, TestClient):
    pass


class InProcess:
    """Like `Server`. With `works`, a thread runs its jobs, one after another."""

    def __init__(self, folder, *, works=True, **settings):
        self.folder = folder
        self.settings = {"database_url": f"sqlite:///{folder}/ibr.db"} | settings
        self._works = works

    def __enter__(self):
        config = Config(**self.settings)
        with ExitStack() as stack:
            self._state = ServerState(config, stack.enter_context(closing(open_database(config))))
            stack.callback(self._state.readers.close)
            stack.enter_context(self._state.live_counts)
            self._application = create_application(self._state)
            self.api = stack.enter_context(self.client())
            if self._works:
                self._start_working(stack)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def client(self, **options):
        return LocalApi(self._application, base_url="http://localhost", **options)

    def _start_working(self, stack):
        stopped, woken = threading.Event(), threading.Event()
        self._state.job_listeners.append(lambda _: woken.set())

        def work():
            messages = []
            executor = Executor(self._state.config, messages.append)
            with closing(executor.database):
                while not stopped.is_set():
                    if attempt := leases.claim(executor.database, LEASE_SECONDS, LANES):
                        executor.execute(attempt)
                        self._end(attempt, messages[-1])
                    else:
                        woken.wait()
                        woken.clear()

        thread = threading.Thread(target=work)
        thread.start()
        for step in (thread.join, woken.set, stopped.set):  # in reverse, on leaving
            stack.callback(step)

    def _end(self, attempt, ended):
        if ended.outcome is Outcome.FAILED:
            error = JobError(code=ended.code, detail=ended.detail)
            leases.fail(self._state.database, attempt, error)
        self._state.signals.notify(attempt.job_id)
