"""Starts `ibr` as a fork of a process that has already imported its libraries.

Importing them is most of what a start costs. The fork is still a process of its own, with its own
session, folder and environment. It imports `app` itself, and starts its children as it always does.
"""

import gc
import multiprocessing
import multiprocessing.connection
import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path
from tempfile import NamedTemporaryFile

# Not Polars, and so not `app`: importing it starts threads, which a fork would lack.
PRELOADED = [
    "alembic.command",
    "celery.apps.worker",
    "charset_normalizer",
    "engine.service_api",
    "fastapi",
    "httpx",
    "prometheus_client",
    "psutil",
    "psycopg",
    "pydantic_settings",
    "sqlalchemy.dialects.postgresql",
    "sqlalchemy.dialects.sqlite",
    "typer",
    "uvicorn",
]

# A fork's exit code can be read only once, and starting one fork polls all the others.
_polling = threading.Lock()
_environment_before_the_test = None


def allow():
    """Called before each test. The benchmarks never call it, so they measure real starts."""
    global _environment_before_the_test
    if sys.platform == "linux":  # elsewhere, the system's own libraries do not survive a fork
        multiprocessing.set_forkserver_preload(PRELOADED)
        _environment_before_the_test = _environment()


def is_allowed():
    """Not once the test has changed a variable, which Python or a library may read as it starts."""
    return _environment() == _environment_before_the_test


def _environment():
    return {name: value for name, value in os.environ.items() if name != "PYTEST_CURRENT_TEST"}


class Fork:
    """`ibr ARGUMENTS`, with as much of `subprocess.Popen` as the tests use.

    `stdout` and `stderr` are the paths of files to append to.
    """

    def __init__(self, arguments, *, cwd, env, stdout, stderr):
        self.args = ["ibr", *arguments]
        self._process = multiprocessing.get_context("forkserver").Process(
            target=_become_ibr,
            args=(self.args, cwd or os.curdir, env, stdout, stderr),
            daemon=True,
        )
        with _polling:
            self._process.start()
        self.pid = self._process.pid

    def poll(self):
        with _polling:
            return self._process.exitcode

    returncode = property(poll)

    def wait(self, timeout=None):
        if not multiprocessing.connection.wait([self._process.sentinel], timeout):
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def run(arguments, *, cwd, env, timeout):
    """As `subprocess.run` does, with the output captured as text."""
    with NamedTemporaryFile("r") as stdout, NamedTemporaryFile("r") as stderr:
        fork = Fork(arguments, cwd=cwd, env=env, stdout=stdout.name, stderr=stderr.name)
        try:
            code = fork.wait(timeout)
        finally:
            fork.kill()
        return subprocess.CompletedProcess(fork.args, code, stdout.read(), stderr.read())


def _become_ibr(argv, cwd, env, stdout, stderr):
    os.setsid()
    for descriptor, path in ((1, stdout), (2, stderr)):
        with Path(path).open("ab") as file:
            os.dup2(file.fileno(), descriptor)
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    # More would only contend with the other tests, and make a fit's length depend on the cores.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    sys.argv = argv
    sys.dont_write_bytecode = False  # as `environment` has it for a fresh start
    gc.freeze()  # or the collector would touch, and so copy, each page that the forks share

    from app.cli.main import main

    main()
